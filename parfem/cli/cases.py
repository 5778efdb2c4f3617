"""What the commands that take a case file share."""

import argparse
from pathlib import Path
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from parfem.case.load import Case


def add_case_arguments(parser: argparse.ArgumentParser, optional: bool = False) -> None:
    parser.add_argument(
        "case", metavar="CASE", type=Path, nargs="?" if optional else None, help="the case file"
    )
    parser.add_argument(
        "--set",
        action="append",
        default=[],
        metavar="KEY=VALUE",
        help="change a key, as in --set time.end=10",
    )


def read_case(arguments: argparse.Namespace) -> "Case":
    """Collective."""
    from mpi4py import MPI

    from parfem.case.document import parse_override
    from parfem.case.load import load_case
    from parfem.parallel.agreement import on_root

    return on_root(
        MPI.COMM_WORLD, lambda: load_case(arguments.case, dict(map(parse_override, arguments.set)))
    )


def examples_folder() -> Path:
    """Inside an installed package, and beside it in a checkout."""
    package = Path(__file__).resolve().parents[1]
    return package / "examples" if (package / "examples").is_dir() else package.parent / "examples"
