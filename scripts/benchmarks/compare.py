"""Measure parfem beside DOLFINx, NGSolve and deal.II, and print the results as Markdown tables."""

import argparse
import math
import os
import statistics
import sys
import tempfile
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path

from contenders import HERE, ROOT, Measurement, Peers, measure, parfem

WORKLOADS = ("reaction", "laser", "nonlinear-heat", "beam")
LARGE = {"poisson": "dealii", "soliton": "dealii", "bracket": "dolfinx", "cooling": "dolfinx"}
COUPLED = {"vortex": 24, "cavity": 16, "footing": 16, "separation": 48}  # cells along an axis
AGREEMENT = 1e-6
ACCURACY = 1e-5  # of the totals, in the race to an accurate answer
UNIFORM = {"hill": (352,), "droplet": (288,)}  # cells along each side


def case(name: str) -> Path:
    return HERE / "workloads" / f"{name}.toml"


def table(header: str, rows: Iterable[Iterable[object]]) -> None:
    print(f"\n| {header} |\n|" + " --- |" * (header.count("|") + 1))
    for row in rows:
        print(
            "| " + " | ".join(f"{c:.3g}" if isinstance(c, float) else str(c) for c in row) + " |",
            flush=True,
        )


def medians(repeats: int, **runs: Callable[[], Measurement]) -> dict[str, Measurement]:
    """The run of median time of each contender. They take turns, so that drift hits all alike."""
    for fill_cache in runs.values():
        fill_cache()
    rounds = [{name: run() for name, run in runs.items()} for _ in range(repeats)]
    return {
        name: sorted((r[name] for r in rounds), key=lambda m: m.seconds)[repeats // 2]
        for name in runs
    }


def disagreement(ours: dict[str, float], theirs: dict[str, float]) -> float:
    return max(abs(ours[name] / value - 1) for name, value in theirs.items())


def phases(run: Measurement) -> str:
    seconds = run.report["seconds"]
    return ", ".join(f"{name} {value:.1f}" for name, value in seconds.items() if name != "total")


def workloads(peers: Peers, repeats: int) -> None:
    rows, ratios = [], []
    for name in WORKLOADS:
        contenders = {
            "parfem": lambda name=name: parfem(case(name)),
            "DOLFINx": lambda name=name: peers.dolfinx(name),
        }
        runs = medians(repeats, **contenders)
        runs["NGSolve"] = peers.ngsolve(name)
        # One run settles it where NGSolve is far behind.
        if runs["NGSolve"].seconds < 1.5 * runs["DOLFINx"].seconds and repeats > 1:
            runs |= medians(repeats, NGSolve=lambda name=name: peers.ngsolve(name))
        ours = runs["parfem"]
        ratios.append(min(runs[peer].seconds for peer in ("DOLFINx", "NGSolve")) / ours.seconds)
        for program, run in runs.items():
            off = disagreement(ours.report["monitors"], run.report["monitors"])
            if not off <= AGREEMENT:
                sys.exit(f"{name}: parfem and {program} differ by {off:.1e}")
            rows.append(
                [
                    name,
                    program,
                    run.seconds,
                    run.seconds / ours.seconds,
                    round(run.megabytes),
                    phases(run),
                    f"{off:.0e}" if off else "",
                ]
            )
    table(
        "workload | program | seconds | ratio | largest rank, MB | phases, s | differs by",
        rows,
    )
    print(f"\nAgainst the faster peer, geometric mean: {statistics.geometric_mean(ratios):.2f}")


def large(peers: Peers, repeats: int) -> None:
    rows = []
    for name, peer in LARGE.items():
        runs = {"ours": partial(parfem, case(name)), "theirs": partial(getattr(peers, peer), name)}
        ours, theirs = medians(repeats, **runs).values()
        off = disagreement(ours.report["monitors"], theirs.report["monitors"])
        if not off <= AGREEMENT:
            sys.exit(f"{name}: parfem and {peer} differ by {off:.1e}")
        memory = f"{ours.megabytes:.0f}, {theirs.megabytes:.0f}"
        rows.append(
            [
                name,
                peer,
                ours.seconds,
                theirs.seconds,
                theirs.seconds / ours.seconds,
                memory,
                phases(ours),
            ]
        )
    table(
        "workload | peer | parfem, s | peer, s | ratio | largest ranks, MB | phases, s",
        rows,
    )


def coupled(peers: Peers, repeats: int) -> None:
    contenders = {name: partial(parfem, case(name)) for name in COUPLED}
    contenders["vortex to 1e-4"] = partial(parfem, case("vortex"), "solver.tolerance=1e-4")
    runs = medians(repeats, DOLFINx=partial(peers.dolfinx, "vortex"), **contenders)
    peer = runs["DOLFINx"]
    table(
        "workload | seconds | over DOLFINx's vortex | largest rank, MB | phases, s | monitors",
        (
            [
                name,
                r.seconds,
                r.seconds / peer.seconds,
                round(r.megabytes),
                phases(r),
                r.report["monitors"],
            ]
            for name, r in runs.items()
        ),
    )


def coupled_growth(peers: Peers, repeats: int) -> None:
    rows = []
    for name, cells in (*COUPLED.items(), ("heated-cavity", 31)):
        parfem(case(name), f"mesh.cells={min(cells, 24 if name == 'separation' else 14)}")
        for count in (cells, 2 * cells)[: 1 + (name in COUPLED)]:
            run = parfem(case(name), f"mesh.cells={count}")
            counts = [run.report["solver"][f"{kind}_iterations"] for kind in ("newton", "linear")]
            rows.append(
                [name, f"{run.report['unknowns']:,}", *counts, run.seconds, round(run.megabytes)]
            )
    table(
        "workload | unknowns | Newton's iterations | outer ones | seconds | largest rank, MB", rows
    )


def moving(peers: Peers, repeats: int) -> None:
    rows = []
    for name, uniform in UNIFORM.items():
        parfem(case(name), "time.end=0.003")
        for settings in ([], *(["adapt=", f"mesh.cells={cells}"] for cells in uniform)):
            run = parfem(case(name), *settings)
            found = run.report
            error = (
                found["errors"]["u"]["L2"]
                if found["errors"]
                else found["monitors"]["area"] - 0.59723
            )
            sizes = [f"{found['most_unknowns']:,}", found["steps"], found.get("adaptations", "")]
            rows.append([name, *sizes, error, run.seconds, found["seconds"].get("adapt", "")])
    table("workload | most unknowns | steps | adaptations | error | seconds | adapting", rows)


def small(peers: Peers, repeats: int) -> None:
    cubic = "fields.u.equation=dt(u) = laplace(u) - u^3 + sin(50*t)"
    kinds = {"backward-euler": ["time.method=backward-euler"], "auto": [], "auto, cubic": [cubic]}
    runs = {name: partial(parfem, case("small"), *keys, ranks=1) for name, keys in kinds.items()}
    rows = []
    for name, run in medians(repeats, **runs).items():
        seconds = run.report["seconds"]
        rows.append([name, 1e3 * (seconds["solve"] + seconds["output"]) / run.report["steps"]])
    table("101 unknowns | ms a step", rows)


def products(peers: Peers, repeats: int) -> None:
    report = measure([sys.executable, HERE / "products.py"]).report
    table(
        "one core | ns an unknown | share of streaming | share of BLAS's flops",
        (
            [name, time, f"{moved:.0%}", f"{done:.0%}"]
            for name, (time, moved, done) in report.items()
        ),
    )


def multigrid(peers: Peers, repeats: int) -> None:
    rows = []
    for cells, count in ((34, 2), (64, 1), (64, 2), (64, 16), (136, 2)):
        run = parfem(case("poisson"), f"mesh.cells={cells}", ranks=count)
        iterations = run.report["solver"]["linear_iterations"]
        rows.append(
            [f"{run.report['unknowns']:,}", count, iterations, run.seconds, round(run.megabytes)]
        )
    table("poisson's unknowns | ranks | iterations | seconds | largest rank, MB", rows)


def assembly(peers: Peers, repeats: int) -> None:
    """These times are too short to average out other load, so the best of all rounds counts."""
    pythons = {"parfem": sys.executable, "dolfinx": peers.programs("dolfinx") / "python"}
    rounds = [
        [measure([python, HERE / "assembly.py", name]).report for name, python in pythons.items()]
        for _ in range(repeats)
    ]
    rows = []
    for name in rounds[0][0]:
        norms = [report[name]["norm"] for report in rounds[0]]
        if not math.isclose(*norms, rel_tol=AGREEMENT):
            sys.exit(f"{name}: the norms are {norms}")
        ours, theirs = (min(r[side][name]["seconds"] for r in rounds) for side in (0, 1))
        rows.append([name, f"{1e3 * ours:.1f}", f"{1e3 * theirs:.1f}", theirs / ours])
    table("one core | parfem, ms | DOLFINx, ms | ratio", rows)


def bandwidth(peers: Peers, repeats: int) -> None:
    rounds = [measure([sys.executable, HERE / "bandwidth.py"]).report for _ in range(repeats)]
    rates = {name: max(r[name] for r in rounds) for name in rounds[0]}
    stream = next(iter(rates.values()))
    table(
        "one core | GB/s | share of streaming",
        ([n, r, f"{r / stream:.0%}"] for n, r in rates.items()),
    )


def ranks(peers: Peers, repeats: int) -> None:
    rows = []
    for name in ("laser", "nonlinear-heat"):
        one, two = medians(
            repeats,
            one=lambda name=name: parfem(case(name), ranks=1),
            two=lambda name=name: parfem(case(name)),
        ).values()
        solving = one.report["seconds"]["solve"] / two.report["seconds"]["solve"]
        rows.append([name, one.seconds, two.seconds, one.seconds / two.seconds, solving])
    table("workload | 1 rank, s | 2 ranks, s | ratio | ratio in stepping alone", rows)


def growth(peers: Peers, repeats: int) -> None:
    rows = []
    for shape, sizes in (("rectangle", (315, 999)), ("box", (45, 98))):
        runs = {
            str(n): partial(parfem, case("growing"), f"mesh.shape={shape}", f"mesh.cells=[{n}]")
            for n in sizes
        }
        smaller, larger = medians(repeats, **runs).values()
        figures = [
            (
                r.report["unknowns"],
                r.report["seconds"]["solve"] / r.report["steps"],
                round(r.megabytes),
            )
            for r in (smaller, larger)
        ]
        pairs = zip(*figures, ("{:,}", "{:.3g}", "{}"), strict=True)
        rows.append(
            [shape, *(f"{form.format(a)} to {form.format(b)}: {b / a:.1f}" for a, b, form in pairs)]
        )
    table("heat in a | unknowns | seconds a step | largest rank, MB", rows)


def accuracy(peers: Peers, repeats: int) -> None:
    """Backward Euler's error is in proportion to its step, so one run tells the step it needs."""
    adaptive = ("time.step=", "time.method=auto")
    converged = parfem(case("reaction"), *adaptive, "time.tolerance=1e-8").report["monitors"]
    for tolerance in (1e-4, 1e-5, 1e-6):
        ours = parfem(case("reaction"), *adaptive, f"time.tolerance={tolerance}")
        if (own_error := disagreement(ours.report["monitors"], converged)) <= ACCURACY:
            break
    usual = peers.dolfinx("reaction")
    steps = math.ceil(500 * disagreement(usual.report["monitors"], converged) / ACCURACY)
    # Shorter steps are cheaper, so time some of the right length.
    sample = min(steps, 500)
    theirs = peers.dolfinx("reaction", step=5 / steps, steps=sample)
    seconds = theirs.seconds + theirs.report["seconds"]["stepping"] * (steps / sample - 1)
    rows = [
        [
            f"parfem, default method at tolerance {tolerance:g}",
            ours.report["steps"],
            own_error,
            ours.seconds,
            1.0,
        ],
        [
            f"DOLFINx, backward Euler, scaled up from {sample} steps",
            steps,
            ACCURACY,
            round(seconds),
            seconds / ours.seconds,
        ],
    ]
    table("the reaction totals | steps | error | seconds | against parfem", rows)


def start(peers: Peers, repeats: int) -> None:
    def cold() -> Measurement:
        with tempfile.TemporaryDirectory() as cache:
            return parfem(case("smallest"), ranks=1, cache=Path(cache))

    runs = medians(repeats, cached=lambda: parfem(case("smallest"), ranks=1), compiled=cold)
    table(
        "the smallest case, kernels | seconds", ([name, run.seconds] for name, run in runs.items())
    )


PARTS = {
    part.__name__: part
    for part in (
        workloads,
        large,
        coupled,
        coupled_growth,
        moving,
        small,
        products,
        multigrid,
        assembly,
        bandwidth,
        ranks,
        growth,
        accuracy,
        start,
    )
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument(
        "parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)} (default: all)"
    )
    parser.add_argument("--repeats", type=int, default=3, help="runs to take the median of")
    parser.add_argument(
        "--peers", type=Path, default=ROOT / ".venv/peers", help="where the peers are installed"
    )
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(PARTS):
        parser.error(f"no part is called {unknown.pop()!r}")
    os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:2])
    for name in arguments.parts or PARTS:
        PARTS[name](Peers(arguments.peers.absolute()), arguments.repeats)


if __name__ == "__main__":
    main()
