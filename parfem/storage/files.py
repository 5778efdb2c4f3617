"""Small files that survive a kill or a full disk, and what a failed write tells the user."""

import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from parfem.parallel.errors import ParfemError

# Open MPI makes files of its own beside one that it opens, with a further suffix.
_DRAFT = re.compile(r"\.(.+)\.[0-9a-f]{12}\.draft(?:[.-].*)?", re.DOTALL)
_NO_SPACE = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class OutputError(ParfemError):
    """A result could not be written. What was written before is whole."""


@contextmanager
def writing(path: Path) -> Iterator[None]:
    """Turn the system's refusal into an OutputError that names the file and the cause."""
    try:
        yield
    except OSError as error:
        cure = "free some space" if error.errno in _NO_SPACE else "check the folder"
        raise OutputError(
            f"cannot write {path}: {error.strerror or error}; {cure} or choose another place. "
            "What was written before is whole."
        ) from error


def draft_of(path: Path) -> Path:
    """A new hidden name beside `path`, which a file has until it is whole."""
    return path.with_name(f".{path.name}.{os.urandom(6).hex()}.draft")


def write_at(descriptor: int, content: bytes | memoryview, offset: int) -> None:
    rest = memoryview(content)
    while len(rest):
        done = os.pwrite(descriptor, rest, offset)
        rest, offset = rest[done:], offset + done


def replace_file(path: Path, content: bytes) -> None:
    """Give `path` the content, all at once and durably, or leave it as it was."""
    draft = draft_of(path)
    with writing(path):
        try:
            draft.write_bytes(content)
            make_durable(draft)
            draft.replace(path)
        finally:
            draft.unlink(missing_ok=True)
        make_durable(path.parent)


def make_durable(*paths: Path) -> None:
    """Wait until the files, or the lists of names in the folders, are on the disk."""
    for path in paths:
        descriptor = os.open(path, os.O_RDONLY)
        try:
            os.fsync(descriptor)
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP, errno.ENOSYS):
                raise
        finally:
            os.close(descriptor)


def remove_matching(folder: Path, pattern: str, keep: frozenset[str] = frozenset()) -> None:
    """Remove the files whose names match, but for `keep`, and every draft of such a name."""
    for name in sorted(os.listdir(folder)) if folder.is_dir() else ():
        draft = _DRAFT.fullmatch(name)
        if name not in keep and re.fullmatch(pattern, draft[1] if draft else name):
            (folder / name).unlink(missing_ok=True)


def remove_drafts(path: Path) -> None:
    """Remove what killed attempts to write `path` have left."""
    remove_matching(path.parent, re.escape(path.name), frozenset([path.name]))


def remove_if_empty(folder: Path) -> None:
    with suppress(OSError):
        folder.rmdir()
