"""The `parfem` command."""

import argparse
import gc
import importlib
import logging
import os
import signal
import sys
import time
import traceback
from collections.abc import Sequence
from typing import NoReturn

from parfem import __version__
from parfem.parallel.errors import InputError, ParfemError
from parfem.startup.environment import launcher
from parfem.startup.installation import check_installation
from parfem.startup.petsc_arguments import split_arguments

# Each is a module of this package with `add_arguments` and `run`.
COMMANDS = {
    "run": "solve a case file (the default)",
    "check": "show a case's weak form, boundaries, sizes and solver, and solve nothing",
    "mesh": "show a mesh file's sizes, named parts and quality, or convert it",
    "verify": "study how a case converges as the mesh and the step are refined",
    "plot": "draw the fields and monitors of an output folder",
    "new": "write a case file from the bundled examples",
    "slurm": "print a batch script for a case",
    "doctor": "report on MPI, PETSc, HDF5 and the compiler",
}
_SOLVING = ("run", "check", "verify")
_INTERRUPTED = 130
_STOPPING = (signal.SIGINT, signal.SIGTERM, signal.SIGUSR1)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see `{self.prog} --help`")

    def _print_message(self, message: str, file: object = None) -> None:
        if launcher()[2] == 0:
            print(message, end="")


def _parse(words: list[str]) -> argparse.Namespace:
    parser = _Parser(
        prog="parfem",
        description="Finite elements for time-dependent PDEs. With no arguments, runs an example. "
        "PETSc's options, such as -ts_monitor, pass through.",
    )
    parser.add_argument("--version", action="version", version=f"parfem {__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, text in COMMANDS.items():
        command = commands.add_parser(name, help=text, description=text, allow_abbrev=False)
        importlib.import_module(f"parfem.cli.{name}").add_arguments(command)
        command.add_argument("--debug", action="store_true", help="show tracebacks")
    if "-n" in words or "-np" in words:
        raise InputError("-n comes first: scripts/parfem -n 4 CASE, or mpirun -n 4 parfem CASE")
    flags = [word for word in words[:1] if word == "--debug"]
    words = words[len(flags) :] + flags
    if not words or words[0] not in (*COMMANDS, "-h", "--help", "--version"):
        words = ["run", *words]
    return parser.parse_args(words)


class _Screen(logging.StreamHandler):
    def handleError(self, record: logging.LogRecord) -> None:
        """A run outlives a closed terminal or pipe, since run.log has its messages too."""
        if isinstance(sys.exc_info()[1], OSError):
            os.dup2(os.open(os.devnull, os.O_WRONLY), self.stream.fileno())
        else:
            super().handleError(record)


def _show_messages(quiet: bool) -> None:
    """Progress goes to standard output, and notices and warnings to standard error."""
    progress, warnings = _Screen(sys.stdout), _Screen(sys.stderr)
    progress.addFilter(lambda record: not quiet and record.levelno < logging.WARNING)
    warnings.setLevel(logging.WARNING)
    logger = logging.getLogger("parfem")
    logger.handlers, logger.propagate = [progress, warnings], False
    logger.setLevel(logging.INFO)
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")


def main(arguments: Sequence[str] | None = None) -> int:
    began = time.monotonic()
    # They stay pending until a run can answer them with a checkpoint, and are blocked again once
    # all is saved, so that a late one cannot turn the exit status into that of a kill.
    mask = signal.pthread_sigmask(signal.SIG_BLOCK, _STOPPING)
    words, petsc = split_arguments(sys.argv[1:] if arguments is None else arguments, list(COMMANDS))
    started = False
    try:
        try:
            parsed = _parse(words)
        except InputError:
            if launcher()[2] > 0:
                return 0  # a failure here could get rank 0 killed before it has said why
            raise
        parsed.began, parsed.petsc = began, petsc
        if parsed.command != "run":
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)
        _show_messages(getattr(parsed, "quiet", False) or getattr(parsed, "json", False))
        # What a run imports lives as long as the process, and searching it for garbage is slow.
        freezes = arguments is None and parsed.command == "run"
        if freezes:
            gc.disable()
        if parsed.command != "doctor":
            check_installation(petsc, solving=parsed.command in _SOLVING)
            from parfem.parallel.failure import failure_comm

            started = failure_comm() is not None
        if freezes:
            importlib.import_module("parfem.runner.job")
            gc.freeze()
            gc.enable()
        return importlib.import_module(f"parfem.cli.{parsed.command}").run(parsed)
    except (Exception, KeyboardInterrupt) as error:
        return _fail(error, "--debug" in words, started)
    finally:
        if arguments is not None:  # the caller's process goes on
            signal.pthread_sigmask(signal.SIG_SETMASK, mask)


def _fail(error: BaseException, debug: bool, started: bool) -> int:
    status = error.exit_status if isinstance(error, ParfemError) else 1
    if isinstance(error, KeyboardInterrupt):
        status, message = _INTERRUPTED, "interrupted"
    elif isinstance(error, BrokenPipeError):
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        message = "standard output was closed"
    elif isinstance(error, MemoryError):
        message = "out of memory: use more nodes, or a coarser mesh"
    elif isinstance(error, ParfemError):
        message = str(error)
    else:
        message = (
            f"{type(error).__name__}: {error}\n"
            "This is a fault in parfem or its installation; --debug shows where."
        )

    def report() -> None:
        if debug:
            traceback.print_exception(error)
        print(f"error: {message}", file=sys.stderr)

    if started:
        from parfem.parallel.failure import fail_together

        return fail_together(status, report)
    mpi = sys.modules.get("mpi4py.MPI")
    if not (mpi and mpi.Is_initialized() and mpi.COMM_WORLD.rank):
        report()
    return status
