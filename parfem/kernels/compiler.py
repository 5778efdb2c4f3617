"""The C compiler, and what its output depends on."""

import ctypes
import os
import platform
import shlex
import shutil
import subprocess
from functools import cache
from pathlib import Path

from parfem.parallel.errors import InputError

# No -ffast-math: NaN and infinity must reach the solver.
_FLAGS = ["-O2", "-fno-math-errno", "-fno-trapping-math", "-fno-signed-zeros", "-ffp-contract=fast"]
_CPU_KEYS = ("model name", "flags", "Features", "CPU implementer", "CPU part", "cpu", "isa")
_VECTOR_FUNCTIONS = "exp log sin cos tan asin acos atan sinh cosh tanh erf pow atan2".split()  # noqa: SIM905


def compiler() -> list[str]:
    """The command in $CC, or else the first of cc, gcc and clang."""
    named = shlex.split(os.environ.get("CC", ""))
    for name, *arguments in [named] if named else [["cc"], ["gcc"], ["clang"]]:
        if path := shutil.which(name):
            return [path, *arguments]
    missing = f"the compiler {named[0]!r} in $CC was not found" if named else "no C compiler found"
    raise InputError(f"{missing}: install gcc or clang, or load its module, and point $CC at it")


def flags() -> list[str]:
    """Our flags for this CPU, then the user's from $PARFEM_CFLAGS."""
    extra = shlex.split(os.environ.get("PARFEM_CFLAGS", ""))
    native = "-march=native" if platform.machine() == "x86_64" else "-mcpu=native"
    targeted = any(flag.startswith(("-march=", "-mcpu=")) for flag in extra)
    mvec = [f"-DVECTOR_{name}" for name in _vector_functions()]
    return [*_FLAGS, *([] if targeted else [native]), *mvec, *extra]


@cache
def _vector_functions() -> list[str]:
    """Those that glibc has in vector form."""
    try:
        library = ctypes.CDLL("libmvec.so.1")
    except OSError:
        return []
    return [
        name
        for name in _VECTOR_FUNCTIONS
        if hasattr(library, f"_ZGVbN2v_{name}") or hasattr(library, f"_ZGVbN2vv_{name}")
    ]


@cache
def processor() -> str:
    """What -march=native depends on."""
    try:
        with open("/proc/cpuinfo") as file:
            first = file.read(16384).split("\n\n")[0].splitlines()
    except OSError:
        return platform.machine() + platform.processor()
    lines = [line for line in first if line.split(":")[0].strip() in _CPU_KEYS]
    return "\n".join([platform.machine(), *lines])


def target() -> str:
    """All that decides the machine code besides the source, found without running anything."""
    command = compiler()
    program = Path(command[0]).resolve()
    return repr((str(program), program.stat().st_size, command[1:], flags(), processor()))


def compile_library(source: Path, library: Path) -> None:
    libraries = ["-l:libmvec.so.1", "-lm"] if _vector_functions() else ["-lm"]
    command = [*compiler(), *flags(), "-fPIC", "-shared", str(source), "-o", str(library)]
    done = subprocess.run(
        [*command, *libraries],
        stdin=subprocess.DEVNULL,
        capture_output=True,
        text=True,
        errors="replace",
        check=False,
        start_new_session=True,  # mpirun sends a rank's signals to its whole process group
    )
    if done.returncode:
        raise InputError(
            f"the C compiler failed: {shlex.join(command)}\n{done.stderr.strip()[-1500:]}\n"
            "Check $CC and $PARFEM_CFLAGS, and the free space there; `parfem doctor` tests them."
        )
