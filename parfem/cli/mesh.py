"""`parfem mesh`: describe a mesh file, and convert it to the form that ranks read in parallel."""

import argparse
import itertools
import json
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from parfem.parallel.errors import InputError

_MEASURES = ("points", "length", "area", "volume")
_BAR_WIDTH = 40


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("file", type=Path, metavar="FILE", help="the mesh file")
    parser.add_argument("--json", action="store_true", help="print the description as JSON")
    parser.add_argument(
        "--convert",
        type=Path,
        metavar="OUT.xdmf",
        help="write OUT.xdmf and OUT.h5, which ranks read in parallel, and describe those",
    )
    parser.add_argument(
        "--improve", action="store_true", help="with --convert: flip the edges of thin triangles"
    )
    parser.add_argument(
        "--overwrite", action="store_true", help="with --convert: replace files that exist"
    )


def run(arguments: argparse.Namespace) -> int:
    """Collective."""
    from mpi4py import MPI

    from parfem.mesh.measuring.summary import summarise
    from parfem.mesh.read import read_file
    from parfem.parallel.agreement import on_root

    comm, path, extra = MPI.COMM_WORLD, arguments.convert or arguments.file, {}
    if arguments.convert:
        extra["converted"] = on_root(comm, lambda: _convert(arguments))
    elif arguments.improve:
        raise InputError("--improve makes a new mesh; add --convert OUT.xdmf to say where it goes")
    file = read_file(path, comm)
    if not arguments.convert:
        file.announce()
    summary = summarise(file) | extra
    if comm.rank == 0 and arguments.json:
        print(
            json.dumps(
                _with_capitals(summary) if path.suffix.lower() == ".inp" else summary, indent=2
            )
        )
    elif comm.rank == 0:
        print("\n".join(_lines(path, summary)))
    return 0


def _with_capitals(summary: dict[str, Any]) -> dict[str, Any]:
    """A deck's sets also under the names that its own solver prints, for programs to look up."""
    return summary | {
        key: summary[key]
        + [
            part | {"name": name.upper(), "same_as": name}
            for part in summary[key]
            if (name := part["name"]) and name != name.upper()
        ]
        for key in ("regions", "boundaries", "node_sets")
    }


def _convert(arguments: argparse.Namespace) -> dict[str, Any]:
    from mpi4py import MPI

    from parfem.mesh.formats.xdmf.writer import write_xdmf
    from parfem.mesh.measuring.quality import assess
    from parfem.mesh.mending.flip import flip_edges
    from parfem.mesh.read import read_file

    _check_target(arguments.file, arguments.convert, arguments.overwrite)
    file = read_file(arguments.file, MPI.COMM_SELF)
    file.announce()
    piece = file.mesh.piece
    done: dict[str, Any] = {"from": str(arguments.file)}
    if arguments.improve:
        piece, flips = flip_edges(piece)
        before = assess(file.mesh).worst[0].smallest_angle
        done |= {"flips": flips, "smallest_angle_before": before}
    write_xdmf(arguments.convert, piece)
    return done


def _check_target(source: Path, target: Path, overwrite: bool) -> None:
    if target.suffix.lower() != ".xdmf":
        raise InputError(f"--convert {target}: the name must end in .xdmf")
    sources = [source]
    if source.suffix.lower() in (".xdmf", ".xmf") and source.is_file():
        from parfem.mesh.formats.detection import blaming
        from parfem.mesh.formats.xdmf.reader import describe

        with blaming(source):
            sources.append(describe(source).points.file or source)
    for path in filter(Path.exists, (target, target.with_suffix(".h5"))):
        if any(other.exists() and path.samefile(other) for other in sources):
            raise InputError(f"--convert would replace {path}, which it reads; choose another name")
        if not overwrite:
            raise InputError(f"{path} exists; choose another name, or add --overwrite")


def _lines(path: Path, summary: dict[str, Any]) -> Iterator[str]:
    tdim = summary["tdim"]
    if converted := summary.get("converted"):
        yield f"Wrote {path} and {path.with_suffix('.h5')} from {converted['from']}"
        if "flips" in converted:
            before = converted["smallest_angle_before"]
            yield f"Flipped {converted['flips']} edges; the smallest angle was {before:.3g} degrees"
        yield ""
    box = zip("xyz", *summary["bounds"], strict=False)
    cells = f"{' and '.join(summary['cell_types'])}, order {summary['order']}"
    rows = [
        ["dimension", f"{tdim}" + (f", in {summary['gdim']}" if summary["gdim"] > tdim else "")],
        ["cells", f"{summary['cells']} ({cells})"],
        ["vertices", str(summary["vertices"])],
        ["extent", ", ".join(f"{axis} {lower:.6g} to {upper:.6g}" for axis, lower, upper in box)],
        [_MEASURES[tdim], f"{summary['measure']:.8g}"],
        [f"boundary {_MEASURES[tdim - 1]}", f"{summary['boundary_measure']:.8g}"],
    ]
    if split := summary.get("split"):
        size = f"{_MEASURES[tdim]} {split['measure']:.8g}"
        rows.append(["split into", f"{split['cells']} ({split['cell_type']}), {size}"])
    yield from _table(str(path), rows)
    parts = list(_part_rows(summary))
    none = [["none: name some in the mesher, or in [mesh.regions] and [mesh.boundaries]"]]
    yield from _table("\nParts", [["kind", "name", "number", "size"], *parts] if parts else none)
    yield from _quality_lines(summary["quality"])


def _part_rows(summary: dict[str, Any]) -> Iterator[list[str]]:
    cells, facets = _MEASURES[summary["tdim"]], _MEASURES[summary["tdim"] - 1]

    def row(kind: str, part: dict[str, Any], size: str) -> list[str]:
        name = part["name"] or f"{kind.replace(' ', '-')}-{part['id']}"
        shown = name if name.isprintable() else repr(name)
        return [kind, shown, "" if part["id"] is None else str(part["id"]), size]

    for part in summary["regions"]:
        yield row("region", part, f"{cells} {part['measure']:.8g}")
    for part in summary["boundaries"]:
        inside = part.get("interior_measure")
        note = f", of which {inside:.8g} interior" if inside else ""
        yield row("boundary", part, f"{facets} {part['measure']:.8g}{note}")
    for part in summary["lower_groups"]:
        size = f"{_MEASURES[part['dim']]} {part.get('measure', part['entities']):.8g}"
        yield row("edge" if part["dim"] else "point", part, size)
    for part in summary["node_sets"]:
        covered = f"boundary {facets} {part['exterior_facet_measure']:.8g}"
        yield row("node set", part, f"vertices {part['nodes']}, {covered}")


def _quality_lines(quality: dict[str, Any]) -> Iterator[str]:
    rows = [["edge lengths", f"{quality['shortest_edge']:.4g} to {quality['longest_edge']:.4g}"]]
    if "worst" not in quality:
        yield from _table("\nQuality", rows)
        return
    rows.append(["smallest angle", f"{quality['smallest_angle']:.3g} degrees"])
    rows.append(["largest aspect ratio", f"{quality['largest_aspect_ratio']:.3g}"])
    yield from _table("\nQuality", rows)
    counts = quality["histogram"]["cells"]
    bins = zip(itertools.pairwise(quality["histogram"]["angles"]), counts, strict=True)
    bars = [
        [f"{a:2} to {b:2}", str(n), "#" * -(-n * _BAR_WIDTH // max(counts))] for (a, b), n in bins
    ]
    yield from _table("\nCells by smallest angle", bars)
    worst = [
        [
            str(cell["element"]),
            f"{cell['smallest_angle']:.3g}",
            f"{cell['aspect_ratio']:.3g}",
            ", ".join(f"{value:.6g}" for value in cell["centre"]),
        ]
        for cell in quality["worst"]
    ]
    yield from _table("\nWorst cells", [["element", "angle", "aspect ratio", "centre"], *worst])


def _table(title: str, rows: list[list[str]]) -> Iterator[str]:
    yield title
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        yield "  " + "  ".join(map(str.ljust, row, widths)).rstrip()
