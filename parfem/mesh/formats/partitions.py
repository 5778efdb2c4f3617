"""Files that hold only a share of a mesh, which must not be taken for the whole."""

import re
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path

from parfem.parallel.errors import InputError

EXODUS_CURE = "join them with SEACAS's `epu -auto`, or name the file that they were split from"
VTK_CURE = "open the whole in ParaView, apply Merge Blocks and Clean to Grid, and save one .vtu"
_PIECE_LISTS = (".pvtu", ".pvtp", ".pvts", ".pvtr", ".pvti", ".pvtk", ".vtpd")
# The files that these list may be shares of one mesh, or else meshes in their own right.
_COLLECTIONS = (".vtm", ".vtmb", ".vtpc", ".pvd")
_MEMBER = re.compile(r"""<(?:Piece|DataSet)\s[^>]*?\b(?:Source|file|fileName)=["']([^"']+)[^>]*""")
_TIME = re.compile(r"""timestep=["']([^"']*)""")


def partition_error(evidence: str, cure: str) -> InputError:
    return InputError(f"it is one partition of a mesh in several files ({evidence}); {cure}")


def refuse_by_name(path: Path) -> None:
    """Stop at a name that only a partitioned mesh has."""
    if found := re.search(r"\.(?:e|exo|g|gen|par|nem)[\w-]*\.(\d+)\.(\d+)$", path.name.lower()):
        raise partition_error(f"number {int(found[2])} of {int(found[1])}", EXODUS_CURE)
    if path.suffix.lower() in _PIECE_LISTS + _COLLECTIONS:
        names = [member.name for member, _ in _members(path)]
        held = f"{len(names)} files" + (f", such as {names[0]}" if names else "")
        cure = VTK_CURE if len(names) > 1 else "name that file"
        raise InputError(f"it only lists the partitions, blocks or times in {held}; {cure}")


def check_vtk_lists(path: Path) -> list[str]:
    """Refuse a file that a list nearby calls one piece of several. Warn if it may be one."""
    own, found = path.resolve(), []
    for listing in _lists_near(path.absolute()):
        members = _members(listing, mentioning=path.name)
        times = {time for member, time in members if member == own}
        alike = {m for m, time in members if time in times and m.suffix == own.suffix}
        if len(alike) > 1 and listing.suffix.lower() in _PIECE_LISTS:
            cure = f"{VTK_CURE}; to use this piece alone, copy it to another name"
            raise partition_error(f"{listing.name} lists {len(alike)}", cure)
        if len(alike) > 1:
            found.append(
                f"{listing.name} lists it among {len(alike)} blocks or partitions, and the others "
                f"are not read; if they belong to it, {VTK_CURE}"
            )
    return found[:1]


def _lists_near(path: Path) -> Iterator[Path]:
    """Writers put pieces beside their list, or in a folder beside it."""
    for folder in path.parents[:2]:
        with suppress(OSError):
            names = sorted(folder.iterdir())
            yield from (p for p in names if p.suffix.lower() in _PIECE_LISTS + _COLLECTIONS)


def _members(listing: Path, mentioning: str = "") -> list[tuple[Path, str]]:
    """Each file that a list names, with its time if it has one."""
    try:
        text = listing.read_text(errors="replace")
    except OSError:
        return []
    return [
        ((listing.parent / entry[1].replace("\\", "/")).resolve(), "".join(_TIME.findall(entry[0])))
        for entry in _MEMBER.finditer(text if mentioning in text else "")
    ]
