"""Likelihoods and solves on real data, against exact references."""

from collections.abc import Iterator
from typing import Any, NamedTuple

from harness import SDSS_MODEL, Row, how, quoted_file, srinv, within


class Reference(NamedTuple):
    file: str
    rows: int
    model: str
    logdet: float
    loglik: float
    accuracy: float  # of those two
    goal: float  # for the stated error of loglik

    @property
    def line(self) -> str:
        return f"{quoted_file(self.file)} --rows 0:{self.rows} {self.model}"


SMOOTH = f"{SDSS_MODEL} --y redshift --noise 0.003"
ROUGH = (
    "--x u,g,r,i,z --y redshift --kernel matern --nu 1.3 --lengthscale 1.8 --variance 0.12 "
    "--noise 0.003"
)
LAND = (
    "--x lon,lat --y temp --kernel exponential --lengthscale 0.125 --variance 6.75 --noise 0.01 "
    "--mean 45"
)
OCEAN = (
    "--x lon,lat --y temp100 --lonlat --kernel matern --nu 0.8 --lengthscale 3000 --variance 50 "
    "--noise 1 --mean 16"
)
REFERENCES = {
    "S20": Reference("sdss.csv.gz", 20_000, SMOOTH, -115434.39626, 28202.68287, 1e-5, 1),
    "S150": Reference("sdss.csv.gz", 150_000, SMOOTH, -869710.630, 221675.20, 0.01, 5),
    "M20": Reference("sdss.csv.gz", 20_000, ROUGH, -109711.85489, 30105.27309, 1e-5, 20),
    "T30": Reference("modis_train.csv.gz", 30_000, LAND, -15624.30385, -39915.65182, 1e-5, 5),
    "A12": Reference("argo.csv.gz", 12_000, OCEAN, 5454.35091, -20474.72622, 1e-5, 20),
}


def checked_loglik(name: str, options: str = "") -> dict[str, Any]:
    """The command's report, once the truth has been found within its bounds and its error."""
    reference = REFERENCES[name]
    report, accuracy = srinv(f"loglik {reference.line} {options}"), reference.accuracy
    for key, truth in (("logdet", reference.logdet), ("loglik", reference.loglik)):
        found = report[key]
        is_bounded = found["lower"] - accuracy <= truth <= found["upper"] + accuracy
        if not is_bounded or abs(found["value"] - truth) > found["error"] + accuracy:
            raise SystemExit(f"{name}: {found} does not hold {truth}")
    return report | {"actual_error": abs(report["loglik"]["value"] - reference.loglik)}


def references(_: dict[str, Any]) -> Iterator[Row]:
    for name, reference in REFERENCES.items():
        report = checked_loglik(name)
        note = f"actual error {report['actual_error']:.2g}; {how(report)}"
        error = report["loglik"]["error"]
        yield within(f"Stated error of loglik, {name}", "", error, reference.goal, "nats", note)
    line = f"solve {quoted_file('modis_train.csv.gz')} {LAND}"
    report = srinv(line)
    note = f"residual {report['residual'][0]:.1g}; {how(report)}"
    yield within("Solve to 1e-8, 105,569 MODIS points", "", report["passes"], 20, "passes", note)
    four, one = (
        srinv(f"{line} --sketch pivoted --rank 1000", processes)["peak_memory_bytes"] / 1e6
        for processes in (4, 1)
    )
    work = "Its peak memory at rank 1,000, on four processes"
    yield within(work, "on one", four, one, "MB", times=0.6)


def dct(_: dict[str, Any]) -> Iterator[Row]:
    """The paper's own method, on all the galaxies."""
    method = "--sketch dct --rank 2048"
    for key, options in (("logdet", " --approx"), ("loglik", "")):
        report = checked_loglik("S150", method + options)
        work, found = f"Bracket of {key}, S150, `{method}{options}`", report[key]
        yield within(work, "", found["upper"] - found["lower"], 1, "nats", how(report))
    report = srinv(f"solve {REFERENCES['S150'].line} {method}")
    work = f"Residual of a solve, S150, `{method}`"
    yield within(work, "", report["residual"][0], 1e-8, "", how(report))
