"""`parfem new NAME`: start a case from a bundled example."""

import argparse
import difflib
import re
from pathlib import Path

from parfem.cli.cases import examples_folder
from parfem.parallel.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    parser.add_argument("name", metavar="NAME", nargs="?", help="the example; none lists them")


def run(arguments: argparse.Namespace) -> int:
    """Collective; rank 0 does the work."""
    from mpi4py import MPI

    from parfem.parallel.agreement import on_root

    on_root(MPI.COMM_WORLD, lambda: _write(arguments.name) if arguments.name else _list())
    return 0


def _examples() -> dict[str, Path]:
    """The case files, and then the Python programs."""
    folder = examples_folder()
    return {path.stem: path for kind in ("*.toml", "*.py") for path in sorted(folder.glob(kind))}


def _list() -> None:
    print("`parfem new NAME` writes an example, with its mesh and tables, into this folder:")
    for path in _examples().values():
        name = path.name.removesuffix(".toml")
        description = path.read_text("utf-8").splitlines()[0].strip('#" ')
        print(f"  {name:18}{description}")


def _inputs(example: Path) -> list[str]:
    """The bundled meshes and tables that an example names."""
    quoted = re.findall(r'"([\w/-]+\.\w+)"', example.read_text("utf-8"))
    return [name for name in quoted if (example.parent / name).is_file()]


def _write(name: str) -> None:
    examples, name = _examples(), name.removesuffix(".toml").removesuffix(".py")
    if name not in examples:
        near = difflib.get_close_matches(name, examples, n=1)
        advice = f"did you mean {near[0]}?" if near else f"there are {', '.join(examples)}"
        raise InputError(f"no example is called {name!r}; {advice}")
    example = examples[name]
    files = [example.name, *_inputs(example)]
    contents = {Path(file): (example.parent / file).read_bytes() for file in files}
    try:
        for path, content in contents.items():
            if path.exists() and path.read_bytes() != content:
                raise InputError(f"{path} exists already; move it, or go to another folder")
        for path, content in contents.items():
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}") from None
    program = "python" if example.suffix == ".py" else "parfem"
    print(f"wrote {', '.join(files)}; run it with: {program} {example.name}")
