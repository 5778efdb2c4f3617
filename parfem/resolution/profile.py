"""Samples of a signal that miss none of its features, and the steps that would resolve those."""

import numpy as np
from numpy.typing import NDArray

from parfem.resolution.signals import Signal

Array = NDArray[np.float64]
_MOST_INTERVALS = 1 << 17
_SHORTEST = 1e-10  # of the run
_HIDDEN, _UNRESOLVED = 0.01, 0.05  # shares of the signal's range
_NODES = (1 - np.cos(np.pi * np.arange(5) / 4)) / 2
_BETWEEN = np.array([0.06, 0.32, 0.68, 0.94])
_TO_POWERS = np.linalg.inv(np.vander(_NODES))


class Profile:
    """`values` are [curve][time] at the sorted `times`. The intervals given hold no switch.

    `range` is how far it varies, and `area` the integral of its distance from its usual value.
    `first` and `length` give the intervals, shorter than those given, on which it is resolved,
    unless it has so many features that `is_whole` is false.
    """

    def __init__(self, signal: Signal, first: Array, last: Array, tolerance: float) -> None:
        self.signal, self._tolerance, self.is_whole = signal, tolerance, True
        self._span = last[-1] - first[0]
        self.times, self.values = np.zeros(0), signal.at(first[:1])[:, :0]
        with np.errstate(all="ignore"):
            self._find_features(first, last)
            self._resolve(first, last)

    def _sample(self, first: Array, last: Array, shares: Array) -> Array:
        """The values as [curve][share][interval], which are kept too."""
        times = first + shares[:, None] * (last - first)
        values = self.signal.at(times.ravel())
        self.times, order = np.unique(np.r_[self.times, times.ravel()], return_index=True)
        self.values = np.concatenate([self.values, values], axis=1)[:, order]
        self._measure()
        return values.reshape(-1, *times.shape)

    def _measure(self) -> None:
        edges = np.r_[self.times[0], (self.times[1:] + self.times[:-1]) / 2, self.times[-1]]
        usual_times = np.linspace(self.times[0], self.times[-1], 101)
        values = np.nan_to_num(self.values)
        self.usual = np.median(values[:, np.searchsorted(edges[1:-1], usual_times)], axis=1)
        size = abs(values).max()
        self.range = max(np.ptp(values, axis=1).max(), 1e-7 * size)
        area = (abs(values - self.usual[:, None]) @ np.diff(edges)).max()
        self.area = max(area, 1e-12 * size * self._span)

    def _matters(self, misfit: Array, lengths: Array, of_range: float, of_area: float) -> NDArray:
        is_felt = (misfit > of_range * self.range) | (misfit * lengths > of_area * self.area)
        return is_felt & (misfit > 1e-5 * self.range) & (lengths > _SHORTEST * self._span)

    def _find_features(self, first: Array, last: Array) -> None:
        """Sample until interval arithmetic leaves no room for anything between the samples."""
        while 0 < len(first) <= _MOST_INTERVALS:
            least, greatest = np.split(self._sample(first, last, np.array([0, 0.5, 1])), 2)
            low, high = self.signal.over(first, last)
            hidden = np.fmax(
                np.fmin.reduce(least, axis=1) - low, high - np.fmax.reduce(greatest, axis=1)
            )
            open_ = self._matters(
                np.fmax.reduce(hidden), last - first, _HIDDEN, 0.1 * self._tolerance
            )
            edges = np.linspace(first[open_], last[open_], 5)
            first, last = edges[:-1].ravel(), edges[1:].ravel()
        self.is_whole = not len(first)

    def _resolve(self, first: Array, last: Array) -> None:
        """Halve the intervals until a quartic passes through all the samples in each."""
        resolved = [np.zeros((2, 0))]
        for level in range(64):
            powers = (
                _TO_POWERS @ self._sample(first, last, np.r_[_NODES, _BETWEEN])[:, : len(_NODES)]
            )
            home = np.searchsorted(first, self.times, side="right") - 1
            inside = (home >= 0) & (self.times <= last[home])
            home, lengths = home[inside], last - first
            shares, fitted = (self.times[inside] - first[home]) / lengths[home], 0.0
            for coefficients in powers.swapaxes(0, 1):
                fitted = fitted * shares + coefficients[:, home]
            misfit, runs = np.zeros(len(first)), np.flatnonzero(np.diff(home, prepend=-1))
            off = np.fmax.reduce(abs(fitted - self.values[:, inside]), initial=0)
            misfit[home[runs]] = np.maximum.reduceat(off, runs)
            open_ = self._matters(misfit, lengths, _UNRESOLVED, self._tolerance)
            if open_.sum() > _MOST_INTERVALS:
                self.is_whole, open_[:] = False, False
            if level:
                resolved.append(np.array([first, lengths])[:, ~open_])
            if not open_.any():
                break
            edges = np.linspace(first[open_], last[open_], 3, axis=1)
            first, last = edges[:, :-1].ravel(), edges[:, 1:].ravel()
        self.first, self.length = np.concatenate(resolved, axis=1)
