"""Usage: nursery.py SOCKET

Import parfem once, and fork a rank for each stand_in.py that calls: importing is most of the cost
of a small run. The rank starts MPI with the stand-in's environment, and dies if the stand-in does.
This ends with its standard input.
"""

import atexit
import gc
import importlib
import json
import marshal
import os
import select
import signal
import socket
import sys
import traceback
from contextlib import suppress
from pathlib import Path

from ambush import Ambush
from launch import end_with_parent

from parfem.cli.main import main
from parfem.startup import stack
from parfem.startup.environment import launcher, set_defaults


def import_without_starting() -> None:
    set_defaults()
    importlib.import_module("mpi4py").rc(initialize=False)
    importlib.import_module("mpi4py.MPI")
    stack.load_petsc()
    for module in ("h5py", "parfem.runner.job", "parfem.cli.run"):
        importlib.import_module(module)
    gc.freeze()


def be_rank(environment: dict[str, str], descriptors: list[int]) -> int:
    from mpi4py import MPI

    from parfem.storage import blocks

    os.environ.clear()
    os.environ.update(environment)
    os.dup2(descriptors[0], 1)
    os.dup2(descriptors[1], 2)
    sys.stdout, sys.stderr = (os.fdopen(descriptor, "w", 1) for descriptor in descriptors[:2])
    if "PMI_FD" in environment:
        os.environ["PMI_FD"] = str(descriptors[2])
    orders, rank = json.loads(environment["TRIAL_ORDERS"]), launcher()[2]
    notes = Path(orders["notes"])
    (notes / f"rank {rank}").write_text(str(os.getpid()))
    if orders["as_if_large"]:
        blocks._GATHERED_BYTES = 0
    if rank == 0 and orders["ambush"]:
        Ambush(notes, **orders["ambush"])
    status = main(orders["words"])
    atexit._run_exitfuncs()
    MPI.Finalize()
    return status


def serve(door: socket.socket) -> None:
    lines: dict[socket.socket, tuple[int, int]] = {}  # each rank's id, and a descriptor of it
    hung_up: set[socket.socket] = set()
    while True:
        watched = [door, 0, *(lines.keys() - hung_up), *(handle for _, handle in lines.values())]
        ready = select.select(watched, [], [])[0]
        if 0 in ready:
            return
        for line, (pid, handle) in list(lines.items()):
            if handle in ready:
                status = os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1])
                with line, suppress(OSError):
                    line.send(str(status).encode())
                os.close(handle)
                del lines[line]
                hung_up.discard(line)
            elif line in ready:
                os.kill(pid, signal.SIGKILL)
                hung_up.add(line)
        if door in ready:
            line = door.accept()[0]
            message, descriptors, *_ = socket.recv_fds(line, 1 << 20, 3)
            if (pid := os.fork()) == 0:
                status = 1
                try:
                    end_with_parent()
                    for inherited in (door, line, *lines):
                        inherited.close()
                    status = be_rank(marshal.loads(message), descriptors)
                except BaseException:
                    traceback.print_exc()
                finally:
                    os._exit(status)
            lines[line] = pid, os.pidfd_open(pid)
            for descriptor in descriptors:
                os.close(descriptor)


if __name__ == "__main__":
    import_without_starting()
    with socket.socket(socket.AF_UNIX, socket.SOCK_SEQPACKET) as listener:
        listener.bind(sys.argv[1])
        listener.listen()
        print("ready", flush=True)
        serve(listener)
