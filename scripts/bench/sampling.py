"""The sampler's default on the galaxies: its posterior beside a dense one, and its time."""

import hashlib
import json
import tempfile
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from factorisations import Report, in_a_folder
from harness import SDSS_MODEL, Row, data_file, quoted_file, srinv, within, worker
from regression import TEST_GALAXIES, fit_and_score

GALAXIES = "--x u,g,r,i,z --y redshift --standardize"
DENSE_ROWS, PAPER_ROWS = 6000, 150_000
KERNELS = {"SE": "--kernel se", "Matérn": "--kernel matern --lengthscale 1"}


def _dense_posterior(grid: dict, chain: np.ndarray) -> dict:
    """It is computed only around the chain's draws, and kept for later runs. The worker refuses if
    the true posterior is not within that window."""
    values = np.linspace(grid["low"], grid["high"], grid["count"])
    first, last = np.searchsorted(values, np.quantile(chain[:, 0], [0, 1]) - 1e-9).tolist()
    first, last = max(0, (first - 2) // 4 * 4), min(len(values) - 1, (last + 5) // 4 * 4)
    ratios = np.log(chain[:, 2] / chain[:, 1])
    window = np.floor(2 * ratios.min() - 0.5) / 2, np.ceil(2 * ratios.max() + 0.5) / 2
    words = [data_file("sdss.csv.gz"), DENSE_ROWS, grid["name"], *window, *values[first : last + 1]]
    words += ["closed" if first == 0 else "open", "closed" if last == len(values) - 1 else "open"]
    key = hashlib.sha256(" ".join(map(str, words)).encode()).hexdigest()[:16]
    kept = Path(tempfile.gettempdir(), f"srinv-dense-posterior-{key}.json")
    if not kept.exists():
        kept.write_text(json.dumps(worker("dense_posterior", *words, processes=1)))
    return json.loads(kept.read_text())


def true_posterior(_: Report) -> Iterator[Row]:
    table = f"{quoted_file('sdss.csv.gz')} --rows 0:{DENSE_ROWS}"
    for family, kernel in KERNELS.items():
        with in_a_folder():
            found = srinv(f"mcmc {table} {GALAXIES} {kernel} --chain chain.csv")
            dense = _dense_posterior(
                found["grid"], np.loadtxt("chain.csv", delimiter=",", skiprows=1)
            )
        for name, own in found["posterior"].items():
            mean, sd = dense[name]
            note = f"{own['mean']:.5g} ± {own['sd']:.2g}, dense {mean:.5g} ± {sd:.2g}; "
            note += f"stated {found['posterior_error']:.2f} sd; {found['wall']:.0f} s"
            work = f"`mcmc` of {DENSE_ROWS:,} galaxies, {family}: error of the mean of {name}"
            yield within(work, "", abs(own["mean"] - mean) / sd, 0.5, "sd", note)


def _described(found: Report) -> str:
    moments = (
        f"{name} {each['mean']:.4g} ± {each['sd']:.2g}" for name, each in found["posterior"].items()
    )
    return f"{', '.join(moments)}; {found['reason']}"


def growing_posterior(_: Report) -> Iterator[Row]:
    """How the true posterior predicts as n grows, beside the paper's approximation."""
    table = quoted_file("sdss.csv.gz")
    for n, family, options in (
        *((n, "SE", "") for n in (DENSE_ROWS, 20_000, 60_000)),
        (DENSE_ROWS, "Matérn", ""),
        (20_000, "SE", "--rank pilot"),
    ):
        unchecked = "" if options else "--check-points 0"  # only the means are scored
        fitted, scored = fit_and_score(
            f"mcmc {table} --rows 0:{n} {GALAXIES} {KERNELS[family]} {options}",
            f"{table} {TEST_GALAXIES} --y redshift {unchecked}",
        )
        work = f"`mcmc` of {n:,} galaxies, {family} {options}".strip()
        yield Row(work, "", scored["rmse"], 0, "RMSE", note=_described(fitted))


def papers_posterior(_: Report) -> Iterator[Row]:
    table = f"{quoted_file('sdss.csv.gz')} --rows 0:{PAPER_ROWS}"
    factor = srinv(f"factor {table} {SDSS_MODEL} --sketch dct --rank 1024")
    found = srinv(f"mcmc {table} {GALAXIES} --kernel se")
    note = f"{_described(found)}; {found['peak_memory_bytes'] / 1e9:.1f} GB for a process"
    work = f"`mcmc --standardize` of {PAPER_ROWS:,} galaxies, SE"
    yield within(work, "a DCT factor of rank 1,024", found["wall"], factor["wall"], "s", note, 12)


SUITES = (true_posterior, growing_posterior, papers_posterior)
