"""Keep time steps from passing over the data: their switches, pulses and waves."""

from collections.abc import Iterator, Sequence

import numpy as np
from mpi4py import MPI
from numpy.typing import NDArray

from parfem.resolution.profile import Profile
from parfem.resolution.signals import Signal
from parfem.resolution.switches import switch_times

Array = NDArray[np.float64]
Rule = tuple[Sequence[float], Sequence[float]]  # shares of a step, and their weights
_SIMPSON: Rule = ([0, 1 / 2, 1], [1 / 6, 4 / 6, 1 / 6])
_STRAY, _MISSED = 0.5, 0.05  # shares of a signal's range and area that fixed steps may not see


class Forcing:
    """What the signals do in a run. `known` are the times, its ends among them, that end steps.

    `switches` are the further times at which data jump or bend, and `peak_times` those at which
    each signal is largest. Times as close as `slack` are one.
    """

    def __init__(
        self, signals: list[Signal], known: Sequence[float], slack: float, tolerance: float
    ) -> None:
        self._known, self._slack = np.unique(known), slack
        self.unfinished: list[str] = []  # the signals that change too often to be followed
        self._profiles: list[Profile] = []
        self.has_signals = bool(signals)
        found = [np.zeros(0)]
        for signal in signals:
            edges = self._known
            # A switch at an end of the run counts: the steps must see it from inside.
            first, last = (
                np.r_[edges[0], edges[1:-1] + slack / 4],
                np.r_[edges[1:-1] - slack / 4, edges[-1]],
            )
            times, is_whole = switch_times(signal, first, last, slack / 32)
            found.append(times)
            edges = _distinct(np.r_[edges, times], slack)
            profile = Profile(signal, edges[:-1] + slack / 4, edges[1:] - slack / 4, tolerance)
            self._profiles.append(profile)
            self.unfinished += [] if is_whole and profile.is_whole else [signal.name]
        self.switches = [self._rounded(t) for t in _distinct(np.concatenate(found), slack).tolist()]
        pieces = np.concatenate(
            [np.zeros((2, 0)), *([p.first, p.length] for p in self._profiles)], axis=1
        )
        self._first, self._length = pieces[:, np.argsort(pieces[0])]
        self._reach = np.maximum.accumulate(self._first + self._length)
        self.peak_times = [
            float(p.times[abs(np.nan_to_num(p.values)).max(axis=0).argmax()])
            for p in self._profiles
        ]

    def agree(self, comm: MPI.Comm) -> None:
        """Unlike processors round differently, and all must take the same steps. Collective."""
        shared = self.switches, self._first, self._length, self._reach, self.peak_times
        self.switches, self._first, self._length, self._reach, self.peak_times = comm.bcast(shared)

    def _rounded(self, time: float) -> float:
        """The time as the user would have typed it."""
        near = [*self._known[[0, -1]].tolist(), float(f"{time:.13g}")]
        return next((t for t in near if abs(t - time) <= self._slack / 16), time)

    def longest_step(self, time: float, wanted: float) -> float:
        """The longest step from this time, up to `wanted`, that resolves all that it meets."""
        begin = np.searchsorted(self._reach, time + self._slack, side="right")
        met = slice(begin, np.searchsorted(self._first, time + wanted))
        first, length = self._first[met], self._length[met]
        limits = np.maximum(first - time, length / 2)[first + length > time + self._slack]
        return float(limits.min(initial=wanted))

    def missed_by(self, step: float, rule: Rule) -> Iterator[str]:
        """Warnings of what fixed steps pass over, if each integrates the data by this rule."""
        for profile in self._profiles:
            narrow = profile.length < 2 * step
            telling = np.r_[
                profile.first[narrow], (profile.first + profile.length / 2)[narrow], self.switches
            ]
            if len(telling) and (
                found := self._missed(profile, *self._steps_at(telling, step), rule)
            ):
                time, seen, true = found
                yield (
                    f"the steps of {step:.6g} pass over what {profile.signal.name} does near "
                    f"t = {time:.6g}: of its integral in time they see {seen:.4g}, not {true:.4g}. "
                    "Leave the step out so that it adapts, or shorten it"
                )

    def _steps_at(self, times: Array, step: float) -> tuple[Array, Array]:
        """The beginnings and the ends of the steps in which, or next to which, the times lie."""
        known, near = self._known, max(self._slack, 1e-9 * step)
        times = np.clip(np.r_[times - 2 * near, times + 2 * near], known[0], known[-1] - near)
        before = known[0] + np.floor((times - known[0]) / step) * step
        following = np.searchsorted(known, times, side="right")
        first, index = np.unique(np.maximum(before, known[following - 1]), return_index=True)
        return first, np.minimum(before + step, known[following])[index]

    def _missed(
        self, profile: Profile, first: Array, last: Array, rule: Rule
    ) -> tuple[float, float, float] | None:
        """When the steps see least of the signal, the integral that they see, and the true one."""
        inside = [
            first + self._slack / 4 * np.isin(first, self._known),
            last - self._slack / 4 * np.isin(last, self._known),
        ]

        def sampled(shares: Sequence[float]) -> Array:
            times = np.clip(first + np.outer(shares, last - first), *inside)
            values = profile.signal.at(times.ravel()).reshape(-1, *times.shape)
            return np.nan_to_num(values - profile.usual[:, None, None])

        times, order = np.unique(np.r_[profile.times, first, last], return_index=True)
        values = np.concatenate([profile.values, profile.signal.at(np.concatenate(inside))], axis=1)
        values = np.nan_to_num(values[:, order] - profile.usual[:, None])
        areas = np.cumsum((values[:, 1:] + values[:, :-1]) / 2 * np.diff(times), axis=1)
        areas = np.pad(areas, [(0, 0), (1, 0)])
        true = areas[:, np.searchsorted(times, last)] - areas[:, np.searchsorted(times, first)]
        seen, finer = (
            np.array(weights) @ sampled(shares) * (last - first)
            for shares, weights in (rule, _SIMPSON)
        )
        # A method of low order errs on any data. These are missed only if a good rule errs too.
        missed = np.minimum(abs((seen - true).sum(axis=1)), abs((finer - true).sum(axis=1)))

        home = np.searchsorted(first, times, side="right") - 1
        within = (home >= 0) & (times < last[home])
        met = sampled([0, *rule[0], 1])
        strays = (
            np.maximum(values - met.max(axis=1)[:, home], met.min(axis=1)[:, home] - values)
            * within
        )
        if strays.max() > _STRAY * profile.range:
            curve, place = np.unravel_index(strays.argmax(), strays.shape)
            time = times[place]
        elif missed.max() > _MISSED * profile.area:
            curve = missed.argmax()
            time = (first + last)[abs(seen - true)[curve].argmax()] / 2
        else:
            return None
        whole = areas[curve, -1] + profile.usual[curve] * (times[-1] - times[0])
        return float(time), float(whole + (seen - true)[curve].sum()), float(whole)


def _distinct(times: Array, slack: float) -> Array:
    times = np.sort(times)
    return times[np.diff(times, prepend=-np.inf) > slack]
