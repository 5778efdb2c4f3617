"""`parfem check CASE`."""

import argparse

from parfem.cli.cases import add_case_arguments, read_case


def add_arguments(parser: argparse.ArgumentParser) -> None:
    add_case_arguments(parser)


def run(arguments: argparse.Namespace) -> int:
    from mpi4py import MPI

    from parfem.studies.check import check_case

    for line in check_case(read_case(arguments), MPI.COMM_WORLD):
        if MPI.COMM_WORLD.rank == 0:
            print(line, flush=True)
    return 0
