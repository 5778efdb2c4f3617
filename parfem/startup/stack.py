"""Load numpy, MPI, PETSc and h5py, and refuse a combination that would crash or mislead."""

import atexit
import contextlib
import ctypes
import gc
import importlib
import io
import os
import signal
import sys
from collections.abc import Iterator, Sequence
from pathlib import Path
from types import ModuleType

from parfem.parallel.errors import InputError
from parfem.startup.environment import OPEN_MPI, launcher

_OLDEST_PETSC = (3, 18)
# How an extension that was built for another numpy fails.
_NUMPY_SYMPTOMS = ("numpy.dtype size changed", "numpy.core.multiarray", "_ARRAY_API", "NumPy 1.x")
_MPICH_FAMILY = ("MPICH", "Intel MPI", "MVAPICH", "MVAPICH2")


class WrongLauncherError(InputError):
    """Every copy of the program meets this fault, and none can tell the others."""

    def __init__(self, name: str, mpi: ModuleType) -> None:
        srun = ", or srun --mpi=pmix (Open MPI) or --mpi=pmi2 (MPICH)" if name == "srun" else ""
        super().__init__(
            f"parfem was started by {name}, which does not work with mpi4py's MPI, "
            f"{mpi_name(mpi)}: each copy would solve the whole problem alone. Use the mpiexec "
            f"that came with that MPI{srun}."
        )


@contextlib.contextmanager
def _loading(package: str) -> Iterator[None]:
    chatter = io.StringIO()  # numpy prints a page of its own before the error
    try:
        with contextlib.redirect_stderr(chatter):
            yield
    except Exception as error:
        if any(symptom in f"{error} {chatter.getvalue()}" for symptom in _NUMPY_SYMPTOMS):
            numpy = importlib.import_module("numpy")
            raise InputError(
                f"numpy {numpy.__version__} in {Path(numpy.__path__[0]).parent} does not fit "
                f"{package}, which was built for another numpy. Go back to that one (for "
                f"Debian 12's packages: pip install numpy==1.24.2 'fenics-ffcx<0.11'), or "
                f"rebuild {package}."
            ) from error
        raise InputError(f"{package} does not load ({error}). {_cure(package)}") from error


def _cure(package: str) -> str:
    builds = sorted(Path("/usr/lib/petscdir").glob("petsc*/*-real"))
    if package == "petsc4py" and builds and sys.base_prefix == "/usr":
        return f"To use the system's: export PETSC_DIR={builds[-1]}"
    return (
        f"Install it for {sys.executable}, or load the module or environment that has it. "
        "In a checkout, scripts/setup does that."
    )


def load_package(module: str, package: str = "") -> ModuleType:
    """Import a module, or raise InputError with the cure. `package` is pip's name for it."""
    with _loading(package or module.partition(".")[0]):
        return importlib.import_module(module)


def load_matplotlib() -> ModuleType:
    """Give matplotlib, with the toolkits that came with it.

    Those of a second matplotlib, such as Debian's behind a venv, can take the name they share.
    """
    matplotlib = load_package("matplotlib")
    own = Path(matplotlib.__path__[0]).with_name("mpl_toolkits")
    if own.is_dir():
        toolkits = sys.modules.setdefault("mpl_toolkits", ModuleType("mpl_toolkits"))
        others = [path for path in getattr(toolkits, "__path__", ()) if path != str(own)]
        toolkits.__path__ = [str(own), *others]
    return matplotlib


def load_basix() -> ModuleType:
    return load_package("basix", "fenics-basix")


def load_numpy() -> ModuleType:
    return load_package("numpy")


def load_mpi() -> ModuleType:
    """Start MPI and give mpi4py.MPI. Collective."""
    with _loading("mpi4py"):
        if "mpi4py.MPI" not in sys.modules:
            importlib.import_module("mpi4py").rc(initialize=False, finalize=True)
        mpi = importlib.import_module("mpi4py.MPI")
    name, size, _ = launcher()
    if not mpi.Is_initialized():
        # MPICH and its kin would abort, with a message that names no cure.
        foreign = name == OPEN_MPI and mpi.get_vendor()[0] in _MPICH_FAMILY
        if foreign and "MPIR_CVAR_PMI_VERSION" not in os.environ:
            raise WrongLauncherError(name, mpi)
        # Only one thread at a time calls MPI, which spares it a lock around each message.
        mpi.Init_thread(mpi.THREAD_SERIALIZED)
    if size > 1 and mpi.COMM_WORLD.size == 1:
        raise WrongLauncherError(name, mpi)
    return mpi


def load_petsc() -> ModuleType:
    """Give petsc4py.PETSc, not yet started: starting it on a second MPI would crash."""
    with _loading("petsc4py"):
        petsc = importlib.import_module("petsc4py.lib").ImportPETSc()
    if _address(petsc, "Petsc_MPI_Init"):  # the name in PETSc's one-process stand-in for MPI
        raise InputError(
            "PETSc was built without MPI (--with-mpi=0). Install or load a PETSc and petsc4py "
            "that were built with mpi4py's MPI."
        )
    _require_same_mpi("PETSc", petsc, "petsc4py")
    if (scalar := petsc.ScalarType.__name__) != "float64":
        kind = "complex" if scalar.startswith("c") else "not in double precision"
        raise InputError(
            f"this PETSc is {kind} ({scalar}), and parfem needs real double precision. Point "
            "PETSC_DIR and PETSC_ARCH at such a build, or load its module."
        )
    if (version := petsc.Sys.getVersion()) < _OLDEST_PETSC:
        raise InputError(
            f"PETSc {dotted(version)} is too old: use {dotted(_OLDEST_PETSC)} or later."
        )
    _tell_openblas_the_processor(petsc)
    return petsc


def _tell_openblas_the_processor(petsc: ModuleType) -> None:
    """On a processor newer than itself OpenBLAS takes its oldest and slowest kernels."""
    from parfem.kernels.compiler import processor

    library = ctypes.CDLL(petsc.__file__)
    names = ("openblas_get_corename", "gotoblas_dynamic_quit", "gotoblas_dynamic_init")
    if "OPENBLAS_CORETYPE" in os.environ or not all(hasattr(library, name) for name in names):
        return
    library.openblas_get_corename.restype = ctypes.c_char_p
    is_capable = {"avx2", "fma"} <= set(processor().split())
    if library.openblas_get_corename() == b"Prescott" and is_capable:
        os.environ["OPENBLAS_CORETYPE"] = "Haswell"
        library.gotoblas_dynamic_quit()
        library.gotoblas_dynamic_init()
        del os.environ["OPENBLAS_CORETYPE"]


def start_petsc(arguments: Sequence[str]) -> None:
    """Start the PETSc that `load_petsc` has loaded, with these options. Collective."""
    petsc = sys.modules["petsc4py.PETSc"]
    try:
        sys.modules["petsc4py"].init(["parfem", *arguments])
    except petsc.Error as error:
        raise InputError(
            f"PETSc did not start with the options '{' '.join(arguments)}' (its error "
            f"{error.ierr}). Check them, any file they name, and PETSC_OPTIONS."
        ) from error
    # PETSc takes these for crashes, though Python ignores SIGPIPE, and nohup ignores SIGHUP.
    for number in (signal.SIGPIPE, signal.SIGHUP):
        if signal.getsignal(number) == signal.SIG_IGN:
            with contextlib.suppress(ValueError):  # not the main thread
                signal.signal(number, signal.SIG_IGN)
    atexit.register(_end_petsc, petsc)


def _end_petsc(petsc: ModuleType) -> None:
    """petsc4py would do this after Python has ended, and crash on objects with Python callbacks."""
    from parfem.parallel.failure import abort

    gc.collect()
    petsc._finalize()
    if petsc.Sys.isInitialized():  # it has said why; the other ranks may wait for this one in it
        print("error: PETSc failed to write what its options ask for at the end", file=sys.stderr)
        abort(InputError.exit_status)


def load_h5py() -> ModuleType:
    h5py = load_package("h5py")
    if h5py.get_config().mpi:
        _require_same_mpi("h5py", h5py.h5p, "h5py")
    return h5py


def mpi_name(mpi: ModuleType) -> str:
    vendor, version = mpi.get_vendor()
    return f"{vendor} {dotted(version)}"


def dotted(version: Sequence[int]) -> str:
    return ".".join(map(str, version))


def _address(extension: ModuleType, symbol: str) -> int | None:
    """Where the symbol is in the libraries that this extension module was linked with."""
    function = getattr(ctypes.CDLL(extension.__file__), symbol, None)
    return ctypes.cast(function, ctypes.c_void_p).value if function else None


def _require_same_mpi(name: str, extension: ModuleType, package: str) -> None:
    mpi = sys.modules["mpi4py.MPI"]
    ours, theirs = _address(mpi, "PMPI_Init"), _address(extension, "PMPI_Init")
    if ours and theirs and ours != theirs:
        raise InputError(
            f"{name} and mpi4py use different MPI libraries: mpi4py has {mpi_name(mpi)}, and "
            f"{name} has another (see: ldd {extension.__file__}). Take both from one source, "
            f"or rebuild mpi4py with the MPI of {package}: MPICC=/path/to/its/mpicc pip install "
            "--force-reinstall --no-cache-dir --no-binary mpi4py mpi4py"
        )
