"""Exit with the reason if the Python that runs this lacks an MPI and a PETSc fit for parfem."""

import glob
import importlib.util
import sys


def add_debian_petsc() -> None:
    """Debian keeps petsc4py where Python finds it only once PETSC_DIR is set."""
    if sys.base_prefix == "/usr" and importlib.util.find_spec("petsc4py") is None:
        builds = glob.glob("/usr/lib/petscdir/petsc*/*-real/lib/python3/dist-packages")
        sys.path.extend(sorted(builds)[-1:])


def main() -> None:
    if sys.version_info < (3, 11):  # noqa: UP036 - any Python may be asked
        sys.exit(f"{sys.executable} is older than Python 3.11")
    add_debian_petsc()
    try:
        # MPI is loaded but not started, which a cluster's login node may forbid.
        import mpi4py

        mpi4py.rc.initialize = False
        import mpi4py.MPI
        import numpy
        import petsc4py.lib

        petsc = petsc4py.lib.ImportPETSc()
    except Exception as error:
        sys.exit(f"{sys.executable}: {error}")
    if petsc.ScalarType is not numpy.float64:
        sys.exit(f"the PETSc of {sys.executable} is not built for real double precision")


if __name__ == "__main__":
    main()
