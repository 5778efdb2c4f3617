"""The times that a run must land on: its grid of steps, its frames, its breaks and its end."""

import bisect
import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

from parfem.parallel.errors import InputError

_DEFAULT_FRAMES = 100


@dataclass(frozen=True)
class Schedule:
    """Fixed steps if `step` is given. With no `every`, a hundredth of the run parts the frames."""

    start: float
    end: float
    step: float | None = None
    every: float | None = None
    breaks: Sequence[float] = ()  # sorted
    passes_frames: bool = False  # whether adaptive steps may

    def __post_init__(self) -> None:
        if not (math.isfinite(self.span) and self.span > 0):
            raise InputError(f"the end time {self.end} must come after the start {self.start}")
        for name, value in (("step", self.step), ("every", self.every)):
            if value is not None and not (math.isfinite(value) and value > 10 * self.slack):
                raise InputError(
                    f"{name} = {value} must be positive, and not lost in the times' round-off"
                )

    @cached_property
    def span(self) -> float:
        return self.end - self.start

    @cached_property
    def slack(self) -> float:
        """Times this close are the same time."""
        return 64 * math.ulp(max(abs(self.start), abs(self.end)))

    @property
    def frame_interval(self) -> float:
        return self.every or self.span / _DEFAULT_FRAMES

    def is_over(self, time: float) -> bool:
        return time >= self.end - self.slack

    def _after(self, time: float, interval: float) -> float:
        """The next of the times `interval` apart, or the end if that is about as near."""
        near = max(self.slack, 1e-9 * interval)
        count = math.floor((time + near - self.start) / interval) + 1
        following = self.start + count * interval
        return (
            self.end
            if following > self.end - max(near, 1e-6 * min(interval, self.span))
            else following
        )

    def next_frame(self, time: float) -> float:
        return self._after(time, self.frame_interval)

    def next_stop(self, time: float) -> float:
        """Where the next step ends if steps are fixed; else the time that it must not pass."""
        interval = self.span if self.passes_frames else self.step or self.frame_interval
        stop = self._after(time, interval)
        later = bisect.bisect_right(self.breaks, time + self.slack)
        if later < len(self.breaks) and self.breaks[later] < min(
            stop + self.slack, self.end - self.slack
        ):
            return self.breaks[later]
        return stop

    def frames_within(self, before: float, after: float) -> list[float]:
        """The frames asked for strictly inside a step. Default ones wait for a fixed step."""
        frames: list[float] = []
        near = max(self.slack, 1e-9 * (after - before))
        is_due = self.every or self.passes_frames
        while is_due and (frame := self.next_frame(before)) < after - near:
            frames.append(before := frame)
        return frames

    def ends_frame(self, before: float, after: float) -> bool:
        near = max(self.slack, 1e-9 * (after - before))
        if self.next_frame(before) > after + near:
            return False
        return self.next_frame(max([before, *self.frames_within(before, after)])) <= after + near

    def is_break(self, time: float) -> bool:
        place = bisect.bisect_left(self.breaks, time - self.slack)
        return place < len(self.breaks) and self.breaks[place] <= time + self.slack

    def window(self, time: float) -> tuple[float, float]:
        """The times just inside the breaks around the step that starts at `time`."""
        later = bisect.bisect_right(self.breaks, time + self.slack)
        edges = (
            [-math.inf, *self.breaks[max(later - 1, 0) : later]][-1],
            [*self.breaks[later : later + 1], math.inf][0],
        )
        return edges[0] + self.slack / 4, edges[1] - self.slack / 4
