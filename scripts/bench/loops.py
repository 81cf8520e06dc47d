"""`Covariance.with_values` in a loop: its time, and how smooth its likelihood is."""

from collections.abc import Iterator

from factorisations import Report
from harness import Row, data_file, within, worker


def loop_speed(_: Report) -> Iterator[Row]:
    for n, target in ((500, 1.0), (2000, 1.3)):
        found, work = worker("loop", "small", n, processes=1), f"A step of a loop, {n:,} points"
        yield Row(work, "NumPy and SciPy", 1e3 * found["ours"], 1e3 * found["theirs"], "ms", target)
    for case, work, name, target in (
        ("3-D", "Another lengthscale, 10,000 points in 3-D", None, 1.5),
        ("MODIS", "Another lengthscale, MODIS", "modis_train.csv.gz", 1.5),
        ("S20", "Another noise, 20,000 galaxies", "sdss.csv.gz", 3.0),
    ):
        found = worker("loop", "reuse", case, *([data_file(name)] if name else []))
        note = "{method}, rank {rank}, {passes} passes".format(**found["info"])
        yield Row(
            work, "a fresh Covariance", found["ours"], found["theirs"], "s", target, note=note
        )


def loop_smoothness(_: Report) -> Iterator[Row]:
    for case in ("dense", "low rank", "neighbours", "fast product", "dct", "approx"):
        found = worker("loop", "smooth", case)
        work = f"Third differences over 40 steps of 0.02%: {case}, {found['n']:,} points"
        note = f"the stated error is {found['error']:.1g}"
        yield within(work, "the limit", found["third"], 1e-3, "nats", note)


SUITES = (loop_speed, loop_smoothness)
