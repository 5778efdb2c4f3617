"""`parfem new NAME`: start a case from a bundled example."""

import argparse
import difflib
import tomllib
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
    return {path.stem: path for path in sorted(examples_folder().glob("*.toml"))}


def _list() -> None:
    print("`parfem new NAME` writes NAME.toml, with its mesh and tables, into this folder:")
    for name, path in _examples().items():
        print(f"  {name:20}{path.read_text('utf-8').splitlines()[0].lstrip('# ')}")


def _write(name: str) -> None:
    examples, name = _examples(), name.removesuffix(".toml")
    if name not in examples:
        near = difflib.get_close_matches(name, examples, n=1)
        advice = f"did you mean {near[0]}?" if near else f"there are {', '.join(examples)}"
        raise InputError(f"no example is called {name!r}; {advice}")
    document = tomllib.loads(examples[name].read_text("utf-8"))
    inputs = [document["mesh"].get("file"), *document.get("tables", {}).values()]
    contents = {
        Path(f): (examples_folder() / f).read_bytes() for f in (f"{name}.toml", *inputs) if f
    }
    try:
        for path, content in contents.items():
            if path.exists() and path.read_bytes() != content:
                raise InputError(f"{path} exists already; move it, or go to another folder")
        for path, content in contents.items():
            path.parent.mkdir(exist_ok=True)
            path.write_bytes(content)
    except OSError as error:
        raise InputError(f"cannot write {error.filename}: {error.strerror}") from None
    print(f"wrote {', '.join(map(str, contents))}; run it with: parfem {name}.toml")
