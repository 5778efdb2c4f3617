"""The formats that a series can have."""

from pathlib import Path

from parfem.parallel.errors import InputError
from parfem.storage.series.frame import SeriesFormat
from parfem.storage.series.pvd import Pvd
from parfem.storage.series.xdmf import Xdmf

_FORMATS: tuple[type[SeriesFormat], ...] = (Xdmf, Pvd)
SUFFIXES = tuple(form.suffix for form in _FORMATS)


def format_of(index: Path) -> type[SeriesFormat]:
    for form in _FORMATS:
        if index.suffix.lower() == form.suffix:
            return form
    raise InputError(f"{index}: the name of a time series must end in {' or '.join(SUFFIXES)}")
