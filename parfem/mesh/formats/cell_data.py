"""Which arrays of cell data mark regions and boundaries, in formats that have no groups."""

import re

import numpy as np
from numpy.typing import NDArray

from parfem.mesh.formats.contents import Contents
from parfem.mesh.formats.decoding import whole

# An array with more distinct values than this numbers the cells rather than groups them.
MOST_TAGS = 10_000
_USUAL = re.compile(
    r"physical|material|mat_id|entityid|region|domain|marker|tags?$|:ref|block|name_to_read",
    re.IGNORECASE,
)
_BOOKKEEPING = re.compile(r"geometrical|^vtk|original|global|pedigree|^bulk_", re.IGNORECASE)


def tag_arrays(types: dict[str, np.dtype]) -> dict[str, str | None]:
    """Those scalar arrays that may hold tags, each with the prefix for its groups' names.

    The likeliest array has no prefix: its groups are numbered.
    """
    names = [
        name
        for name, dtype in types.items()
        if (dtype.kind in "iu" or _USUAL.search(name)) and not _BOOKKEEPING.search(name)
    ]
    names.sort(key=lambda name: (types[name].kind not in "iu", not _USUAL.search(name)))
    return {name: name if index else None for index, name in enumerate(names)}


def as_tags(values: NDArray) -> NDArray[np.int64] | None:
    """The values as tags, unless they are fractions or too many."""
    try:
        tags = whole(values.ravel())
    except ValueError:
        return None
    return tags if len(np.unique(tags)) <= MOST_TAGS else None


def add_cell_data(contents: Contents, elements: NDArray, arrays: dict[str, NDArray]) -> None:
    """Make groups from arrays with a value for each of the elements."""
    scalars = {name: values for name, values in arrays.items() if values.size == len(elements)}
    for name, prefix in tag_arrays({name: v.dtype for name, v in scalars.items()}).items():
        if (tags := as_tags(scalars[name])) is not None:
            contents.add_tags(elements, tags, prefix)
