"""A verification as text and as a picture."""

import itertools
import math
from collections.abc import Iterator
from pathlib import Path

from parfem.parallel.errors import InputError
from parfem.startup.stack import load_matplotlib
from parfem.studies.refinement import CLEARLY_SHORT, Series
from parfem.studies.verify import Verification

_SETTLED = 0.5  # the most by which successive orders may differ
_LOWERED_BY = {"space": "transport", "time": "stiffness or moving boundary values"}
_COUNTED = {"space": "unknowns", "time": "steps"}


def report_lines(result: Verification) -> Iterator[str]:
    for direction, study in result.studies.items():
        for name, norms in study.fields.items():
            source = "estimated by extrapolation" if norms["L2"].estimated else "against exact"
            yield f"\n{name} in {direction}, errors {source}:"
            yield f"{_COUNTED[direction]:>12}" + "".join(f"{n:>12}{'order':>7}" for n in norms)
            for level, count in enumerate(study.counts):
                yield f"{count:>12,}" + "".join(_cell(series, level) for series in norms.values())
            yield f"{'expected':>12}" + "".join(f"{s.expected:>19.2f}" for s in norms.values())
            yield from _remarks(direction, norms["L2"])
    if monitors := result.monitors():
        directions = " and ".join(result.studies)
        yield f"\nmonitors of the case as given, with their errors in {directions}:"
        for name, found in monitors.items():
            yield (
                f"  {name} = {found['value']:.8g} ± {found['error']:.2g}; "
                f"extrapolated {found['limit']:.8g} ± {found['limit_error']:.2g}"
            )
    if models := result.models():
        yield "\nwith the step k and the mesh size h as shares of the first level's:"
        for name, m in models.items():
            yield f"  error of {name} = {m.c1:.3g} k^{m.p:g} + {m.c2:.3g} h^{m.q:g}"
        cure = {"space": "refine the mesh or raise the degree", "time": "shorten the step"}
        yield f"{result.dominant()} dominates: {cure[str(result.dominant())]} first"


def _cell(series: Series, level: int) -> str:
    errors = series.errors
    # The last estimate follows from the order, and so cannot show it.
    shows_order = level > 0 and not (series.estimated and level == len(errors) - 1)
    if shows_order and series.order is not None and min(errors[level - 1 : level + 1]) > 0:
        return f"{errors[level]:>12.3e}{math.log2(errors[level - 1] / errors[level]):>7.2f}"
    return f"{errors[level]:>12.3e}{'':>7}"


def _remarks(direction: str, series: Series) -> Iterator[str]:
    if series.order is None:
        yield "  the errors are at the level of round-off, so there is no order to see"
    elif series.least <= series.order + CLEARLY_SHORT < series.expected:
        yield f"  {_LOWERED_BY[direction]} may lower this order to {series.least:g}"
    if series.held_by:
        yield f"  the error of {series.held_by} passes into this field, and sets the expected order"
    shown = series.errors[: -1 if series.estimated else None][-3:]
    if series.order is not None and len(shown) == 3 and min(shown) > 0:
        first, second = (math.log2(a / b) for a, b in itertools.pairwise(shown))
        if abs(first - second) > _SETTLED:
            yield "  the order has not settled, so the estimates are rough: add --levels"


def draw(result: Verification, path: Path) -> None:
    """Relative errors against the refinement, with the expected slopes dashed."""
    load_matplotlib()
    from matplotlib.figure import Figure

    figure = Figure(figsize=(5.5 * len(result.studies), 4.5), layout="constrained")
    panels = figure.subplots(1, len(result.studies), squeeze=False)[0]
    for axes, (direction, study) in zip(panels, result.studies.items(), strict=True):
        shares = [0.5**level for level in range(len(study.counts))]
        for name, norms in study.fields.items():
            for norm, series in norms.items():
                errors = [max(error / (series.size or 1), 1e-17) for error in series.errors]
                order = "round-off" if series.order is None else f"order {series.order:.2f}"
                label = f"{name}, {norm}: {order} (dashed: {series.expected:g})"
                (line,) = axes.loglog(shares, errors, "o-", label=label)
                ideal = [0.7 * errors[0] * share**series.expected for share in shares]
                axes.loglog(shares, ideal, "--", color=line.get_color(), linewidth=1)
        axes.set_xticks(shares, [f"{count:,}" for count in study.counts])
        axes.set_xticks([], minor=True)
        axes.invert_xaxis()
        axes.set(
            xlabel=_COUNTED[direction], ylabel="relative error", title=f"refinement in {direction}"
        )
        axes.grid(alpha=0.3)
        axes.legend()
    try:
        figure.savefig(path, dpi=110, format="png")
    except OSError as error:
        raise InputError(
            f"cannot write {path}: {error.strerror}; name another with --picture"
        ) from None
