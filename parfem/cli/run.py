"""`parfem run CASE`."""

import argparse
import itertools
import logging
import re
from pathlib import Path

from parfem.cli.cases import add_case_arguments, examples_folder, read_case
from parfem.cli.progress import ProgressDisplay
from parfem.startup.petsc_arguments import makes_petsc_print, unused_options

STOPPED_EARLY, NO_PROGRESS = 75, 76
_HOW_TO_GO_ON = """
That was the bundled example: two species that react in a stirred disc. To go on:
  paraview {output}/solution.xdmf     look at it, or draw it with: parfem plot {output}
  parfem new                          list the examples, to start a case of your own
  parfem --help                       list the commands"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser, optional=True)
    add = parser.add_argument
    add("--output", type=Path, metavar="DIR", help="the output folder (default: CASE-STEM.out)")
    add("--resume", action="store_true", help="go on from the folder's checkpoint, if it has one")
    add("--overwrite", action="store_true", help="replace the folder's results")
    add("--max-steps", type=_count, metavar="N", help="stop with a checkpoint after N more steps")
    add("--walltime", type=_seconds, metavar="HH:MM:SS", help="stop with a checkpoint by then")
    add("--need-progress", action="store_true", help="exit with 76 if a stop keeps no new step")
    add("--quiet", action="store_true", help="print only notices, warnings and errors")


def _count(text: str) -> int:
    if not text.isdecimal():
        raise argparse.ArgumentTypeError(f"{text!r} is no count of steps")
    return int(text)


def _seconds(text: str) -> float:
    match = re.fullmatch(r"(?:(\d+)-)?(\d+):(\d+):(\d+(?:\.\d*)?)", text)
    if not match:
        raise argparse.ArgumentTypeError(f"write {text!r} as HH:MM:SS or DAYS-HH:MM:SS")
    return sum(
        float(n or 0) * unit for n, unit in zip(match.groups(), (86400, 3600, 60, 1), strict=True)
    )


def run(arguments: argparse.Namespace) -> int:
    from mpi4py import MPI

    from parfem.parallel.agreement import warn
    from parfem.runner.job import default_output, run_case
    from parfem.runner.limits import signals_noted
    from parfem.runner.results import Request

    comm = MPI.COMM_WORLD
    is_example = arguments.case is None
    if is_example:
        arguments.case = examples_folder() / "reaction.toml"
    output = arguments.output or Path(default_output(arguments.case))
    if is_example and not (arguments.output or arguments.resume or arguments.overwrite):
        names = itertools.chain([output], (Path(f"reaction-{n}.out") for n in itertools.count(2)))
        output = comm.bcast(next(name for name in names if not name.exists()))
    with signals_noted():
        case = read_case(arguments)
        may_draw = not (
            arguments.quiet or makes_petsc_print([*arguments.petsc, *case.solver.petsc])
        )
        with ProgressDisplay(comm.rank == 0, may_draw) as progress:
            flags = (arguments.resume, arguments.overwrite, arguments.max_steps, arguments.walltime)
            request = Request(output, *flags, began=arguments.began, progress=progress)
            summary = run_case(case, request, comm)
    if summary["status"] != "finished":
        stalled = arguments.need_progress and not summary["new_steps"]
        return NO_PROGRESS if stalled else STOPPED_EARLY
    if unused := unused_options(arguments.petsc):
        warn(comm, f"PETSc had no use for {', '.join(unused)}: check the spelling")
    if is_example and comm.rank == 0:
        logging.getLogger("parfem").info("%s", _HOW_TO_GO_ON.format(output=output))
    return 0
