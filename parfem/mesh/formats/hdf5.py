"""Open an HDF5 file for reading, on any number of ranks and with any build of h5py."""

from pathlib import Path
from typing import Any

from parfem.mesh.formats.decoding import damaged


def open_hdf5(path: Path) -> Any:
    import h5py

    try:
        # Many cluster file systems have no locks, and readers need none.
        return h5py.File(path, "r", locking=False)
    except (ValueError, OSError) as error:
        if "truncated file" in str(error):
            raise damaged(f"{path.name} is cut short") from None
        # An old HDF5 lacks the option, and a file that is open already must keep its own.
        return h5py.File(path, "r")
