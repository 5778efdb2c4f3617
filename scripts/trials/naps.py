"""Let ranks that outnumber the cores sleep while they wait, where Open MPI would only yield."""

from pathlib import Path

from parfem.kernels.compiler import compile_library

_SOURCE = "#include <unistd.h>\nint sched_yield(void) { return usleep(100); }\n"


def napping(scratch: Path) -> dict[str, str]:
    """The environment variables that do so, with a library that is built in `scratch`."""
    (scratch / "nap.c").write_text(_SOURCE)
    compile_library(scratch / "nap.c", scratch / "nap.so")
    return {"LD_PRELOAD": str(scratch / "nap.so"), "OMPI_MCA_mpi_yield_when_idle": "1"}
