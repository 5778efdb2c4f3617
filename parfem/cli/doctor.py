"""`parfem doctor`, and the same checks at the start of every run."""

import argparse
import ctypes
import importlib.metadata
import io
import os
import platform
import shlex
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path

from parfem import __version__
from parfem.parallel.errors import InputError, ParfemError
from parfem.startup import stack
from parfem.startup.environment import launcher, set_defaults

# What was found, and then any advice.
Finding = list[str]


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """The command takes none."""


def run(arguments: argparse.Namespace) -> int:
    return report()


def report() -> int:
    """Print what is installed and what to do about each fault; give 2 if there is one. Collective.

    Call it in place of `check_installation`, which would stop at the first fault.
    """
    set_defaults()
    checks: list[tuple[str, Callable[[], Finding], tuple[str, ...]]] = [
        ("parfem", _parfem, ()),
        ("numpy", _numpy, ()),
        ("MPI", _mpi, ()),
        ("PETSc", _petsc, ("numpy", "MPI")),
        ("BLAS", _blas, ("PETSc",)),
        ("HDF5", _hdf5, ("numpy", "MPI")),
        ("forms", _forms, ("numpy",)),
        ("packages", _packages, ("numpy",)),
        ("pictures", _pictures, ("numpy",)),
        ("compiler", _compiler, ()),
    ]
    lines: list[str] = []
    unusable: set[str] = set()
    faults = 0
    for name, check, needs in checks:
        if lacking := unusable.intersection(needs):
            unusable.add(name)
            lines.append(f"{name:9}not checked without {' and '.join(sorted(lacking))}")
            continue
        try:
            found, *advice = check()
        except ParfemError as error:
            faults += 1
            unusable.add(name)
            found, advice = f"FAULT: {error}", []
        lines += [f"{name:9}{found}", *(f"{'':9}note: {line}" for line in advice)]
    lines.append(f"{faults} to mend before parfem can run." if faults else "parfem can run here.")

    if (launcher()[2] if "MPI" in unusable else sys.modules["mpi4py.MPI"].COMM_WORLD.rank) == 0:
        print("\n".join(lines), flush=True)
    elif "MPI" in unusable:
        return 0  # as in check_installation
    return InputError.exit_status if faults else 0


def _parfem() -> Finding:
    return [f"{__version__} on Python {platform.python_version()} ({sys.executable})"]


def _numpy() -> Finding:
    return [stack.load_numpy().__version__]


def _mpi() -> Finding:
    mpi = stack.load_mpi()
    version, ranks = sys.modules["mpi4py"].__version__, mpi.COMM_WORLD.size
    finding = [f"{stack.mpi_name(mpi)}, mpi4py {version}, {ranks} rank{'s' * (ranks > 1)}"]
    if ranks == 1:
        finding.append("to check the launcher too, run this on 2 ranks")
    if (threads := os.environ["OMP_NUM_THREADS"]) != "1":
        finding.append(f"OMP_NUM_THREADS is {threads}; with a rank on each core, 1 is fastest")
    return finding


def _petsc() -> Finding:
    petsc = stack.load_petsc()
    stack.start_petsc([])
    from parfem.mesh.partition import graph_partitioners

    bits = 8 * petsc.IntType().itemsize
    wanted = ("hypre", "mumps", "superlu_dist", "ptscotch", "parmetis")
    packages = [name for name in wanted if petsc.Sys.hasExternalPackage(name)]
    finding = [
        f"{stack.dotted(petsc.Sys.getVersion())}, real double precision, {bits}-bit indices, "
        f"with {', '.join(packages) or 'no external solvers'}"
    ]
    if bits == 32:
        finding.append("past 2^31 unknowns, PETSc must be built --with-64-bit-indices")
    if not {"mumps", "superlu_dist"}.intersection(packages):
        finding.append("no parallel direct solver: build PETSc with --download-mumps")
    if not graph_partitioners():
        finding.append("no usable graph partitioner: build PETSc with --download-ptscotch")
    return finding


def _blas() -> Finding:
    library = ctypes.CDLL(sys.modules["petsc4py.PETSc"].__file__)
    if not hasattr(library, "openblas_get_corename"):
        return ["not OpenBLAS", "if it is the reference BLAS, install libopenblas0-pthread"]
    library.openblas_get_corename.restype = ctypes.c_char_p
    return [f"OpenBLAS, kernels for {library.openblas_get_corename().decode()}"]


def _hdf5() -> Finding:
    h5py = stack.load_h5py()
    found = f"{h5py.version.hdf5_version}, h5py {h5py.__version__}"
    if h5py.get_config().mpi:
        return [f"{found}, parallel"]
    return [
        f"{found}, serial",
        "all output passes through one rank; for large runs install python3-h5py-mpi, or: "
        "CC=mpicc HDF5_MPI=ON pip install --force-reinstall --no-deps --no-binary h5py h5py",
    ]


def _forms() -> Finding:
    stack.load_basix()
    try:
        versions = {n: importlib.metadata.version(f"fenics-{n}") for n in ("ufl", "basix", "ffcx")}
    except importlib.metadata.PackageNotFoundError as error:
        raise InputError(f"{error.name} is missing: pip install fenics-ffcx") from error
    found = ", ".join(f"{name} {version}" for name, version in versions.items())
    if versions["basix"].split(".")[:2] != versions["ffcx"].split(".")[:2]:
        raise InputError(f"{found}: install a Basix and an FFCx of the same release")
    stack.load_package("ffcx.compiler", "fenics-ffcx")
    return [found]


def _packages() -> Finding:
    found = []
    for module in ("pydantic.main", "rich.progress", "meshio"):
        stack.load_package(module)
        name = module.partition(".")[0]
        found.append(f"{name} {importlib.metadata.version(name)}")
    return [", ".join(found)]


def _pictures() -> Finding:
    """Draw one, since an installation that is mixed or half gone may fail only then."""
    matplotlib = stack.load_matplotlib()
    found = f"matplotlib {matplotlib.__version__} in {Path(matplotlib.__path__[0]).parent}"
    stack.load_package("mpl_toolkits.mplot3d", "matplotlib")
    figure = stack.load_package("matplotlib.figure").Figure(figsize=(1, 1))
    try:
        figure.add_subplot(projection="3d")
        figure.savefig(io.BytesIO(), format="png")
    except Exception as error:
        raise InputError(
            f"{found} cannot draw ({error}). Install it and pillow anew for {sys.executable}."
        ) from error
    return [found]


def _compiler() -> Finding:
    from parfem.kernels.compiler import compiler, flags

    command = compiler()
    program = "#include <math.h>\ntypedef double lanes __attribute__((vector_size(32)));\n"
    trial = subprocess.run(
        [*command, *flags(), "-x", "c", "-shared", "-fPIC", "-o", os.devnull, "-", "-lm"],
        input=program,
        capture_output=True,
        text=True,
    )
    if trial.returncode:
        reason = trial.stderr.strip().partition("\n")[0] or f"exit status {trial.returncode}"
        raise InputError(
            f"{shlex.join(command)} cannot build a library ({reason}). Install gcc and "
            "libc6-dev, or check CC and PARFEM_CFLAGS."
        )
    version = subprocess.run([*command, "--version"], capture_output=True, text=True).stdout
    return [f"{shlex.join(command)}: " + version.partition("\n")[0]]
