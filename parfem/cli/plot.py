"""`parfem plot`: pictures of a run's fields, mesh, monitors and steps, with no screen."""

import argparse
import math
from pathlib import Path

from parfem.parallel.errors import InputError


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("folder", type=Path, metavar="DIR", help="an output folder, or an .xdmf or .pvd series")
    add("--animate", action="store_true", help="write a GIF of each field as well")
    add("--time", type=float, metavar="T", help="draw the frame nearest to T, not the last")
    add("--field", action="append", metavar="NAME", help="draw only this field; repeatable")
    add("--deform", action="append", metavar="NAME", help="draw this vector as a deformed shape")
    add("--slice", metavar="AXIS=VALUE", help="where to cut a solid, such as z=0.5")
    add("--output", type=Path, metavar="DIR", help="where the pictures go (default: DIR/plots)")


def run(arguments: argparse.Namespace) -> int:
    """Collective; rank 0 does the work."""
    from mpi4py import MPI

    from parfem.parallel.agreement import on_root

    on_root(MPI.COMM_WORLD, lambda: _plot(arguments))
    return 0


def _plot(arguments: argparse.Namespace) -> None:
    if arguments.time is not None and not math.isfinite(arguments.time):
        raise InputError(f"--time {arguments.time}: give a finite number")
    plane = None if arguments.slice is None else _plane(arguments.slice)

    from parfem.plotting.pictures import Wishes, plot

    fields, deform = arguments.field or (), arguments.deform or ()
    wishes = Wishes(fields, deform, arguments.time, plane, arguments.animate)
    for path in plot(arguments.folder, arguments.output, wishes):
        print(path, flush=True)


def _plane(words: str) -> tuple[int, float]:
    axis, _, place = words.partition("=")
    try:
        return ["x", "y", "z"].index(axis.strip()), float(place)
    except ValueError:
        raise InputError(f"--slice {words}: give an axis and a number, such as z=0.5") from None
