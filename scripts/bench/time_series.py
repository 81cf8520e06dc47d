"""Calls on a time series, beside celerite2."""

from collections.abc import Iterator
from dataclasses import replace

from factorisations import Report, in_a_folder
from harness import Row, peer, within, worker

SIZES, FITTED = (10**4, 10**5, 10**6, 10**7), 10**6
FAMILIES = {"matern": "Matérn 1.5", "sho": "an oscillator"}


def _race(family: str, n: int) -> tuple[list[Report], Report]:
    """Ours on one process and on two, and theirs, which has one thread."""
    ours = [worker("series", "ours", family, n, processes=count) for count in (1, 2)]
    return ours, peer("series", "celerite", family, n)


def series_loglik(machine: Report) -> Iterator[Row]:
    for family, name in FAMILIES.items():
        for n in (round(size * machine["scale"]) for size in SIZES):
            with in_a_folder():
                ours, theirs = _race(family, n)
            one, two = (1e3 * each["seconds"] for each in ours)
            gap = max(abs(each["loglik"] - theirs["loglik"]) for each in ours)
            note = f"{one:.3g} ms on one process and {two:.3g} on two; they differ by {gap:.0e}"
            work, target = f"A step of a loop, {n:,} times, {name}", 1.0 if n >= 10**5 else 0.5
            yield Row(
                work, "celerite2", min(one, two), 1e3 * theirs["seconds"], "ms", target, note=note
            )


def series_fit(machine: Report) -> Iterator[Row]:
    n = round(FITTED * machine["scale"])
    for family, name in FAMILIES.items():
        with in_a_folder():
            theirs, ours = _race(family, n)[1], worker("series", "fit", family, n)
        note = "{fit:.2f} s to fit and {predict:.2f} s to predict; at most {worst:.1f} se off"
        work = f"A fit of {n:,} times, and sds at as many, {name}"
        times = ours["fit"] + ours["predict"], theirs["seconds"]
        row = within(work, "one likelihood of celerite2", *times, "s", note.format(**ours), 100)
        yield replace(row, is_plotted=False)  # the two sides do different work


SUITES = (series_loglik, series_fit)
