"""Which reader a file needs, and what to say when it fails."""

import importlib
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

from parfem.mesh.formats.contents import Contents
from parfem.mesh.formats.partitions import refuse_by_name
from parfem.parallel.errors import InputError

_SUFFIXES = {
    "gmsh.reader": ".msh .msh2 .msh4 .msh22 .msh41 .gmsh",
    "abaqus.reader": ".inp",
    "exodus": ".e .exo .ex2 .exii .g .gen",
    "med": ".med .rmed .mmed",
    "medit.reader": ".mesh .meshb",
    "nastran": ".bdf .nas .fem .dat .blk",
    "vtk.reader": ".vtk .vtu .vtp .vts .vtr .vti",
    "xdmf.reader": ".xdmf .xmf",
    "dolfin": ".xml",
}
_GEOMETRY = (".geo", ".step", ".stp", ".iges", ".igs", ".brep", ".stl")


def reader_name(path: Path) -> str:
    """The module of `formats` that reads the file, which must be there."""
    if not path.is_file():
        found = "is a folder" if path.is_dir() else "does not exist"
        raise InputError(f"the mesh file {found}; check its name")
    with path.open("rb") as file:
        start = file.read(100)
    if not start:
        raise InputError("the file is empty; copy or export it again")
    if start.startswith(b"version https://git-lfs"):
        raise InputError("this is a Git LFS pointer; fetch the mesh with `git lfs pull`")
    if start.startswith(b"$MeshFormat"):
        return "gmsh.reader"
    refuse_by_name(path)
    suffix = Path(path.name.lower().removesuffix(".gz")).suffix
    for name, suffixes in _SUFFIXES.items():
        if suffix in suffixes.split():
            return name
    if suffix in _GEOMETRY:
        raise InputError("this is a geometry; mesh it first, for example with Gmsh")
    usual = ".msh, .inp, .exo, .med, .mesh, .bdf, .vtk, .vtu, .xdmf or .xml"
    raise InputError(f"its format is unknown; use a file that ends in {usual}")


def read_contents(path: Path) -> Contents:
    return importlib.import_module(f"parfem.mesh.formats.{reader_name(path)}").read(path)


@contextmanager
def blaming(path: Path) -> Iterator[None]:
    """Make whatever goes wrong in reading a file an InputError that names it."""
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")
            yield
    except InputError as error:
        raise InputError(f"{path}: {error}") from error.__cause__
    except ImportError as error:
        raise InputError(
            f"{path}: reading it needs the package {error.name}; install it"
        ) from error
    except PermissionError as error:
        raise InputError(f"{path}: {error}; ask its owner for access") from error
    except MemoryError as error:
        raise InputError(
            f"{path}: the sizes that it states are too large for this rank's memory; "
            "convert it on a larger machine with `parfem mesh --convert`"
        ) from error
    except EOFError as error:
        raise InputError(f"{path}: it ends too early; copy or export it again") from error
    except Exception as error:
        # Damage and a dialect that we lack both show as errors of numpy, h5py or an XML parser.
        cause = f"{type(error).__name__}: {error}".rstrip(": ")[:200]
        raise InputError(
            f"{path}: it is not in a form of its format that parfem reads ({cause}); "
            "copy or export it again, or export it in Gmsh's format"
        ) from error
