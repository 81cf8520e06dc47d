"""Made-up data for the tutorial's jobs, in files with the names and columns of the real ones."""

import os
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from srinv_mpi.base import Array, InputError, one_of, randomness, whole_number
from srinv_mpi.base.choices import EXAMPLES
from srinv_mpi.data.outputs import write_columns
from srinv_mpi.files.atomic import atomic_path, check_output
from srinv_mpi.files.locate import BED_SIGNATURE
from srinv_mpi.parallel import ProcessGroup

Content = dict[str, Any] | Array | bytes  # named columns, a matrix, or the file itself
Files = dict[str, Content]
LEAST_SIZE = 100
_WAVES, _LITTER, _MARKERS = 300, 8, 1000
_HERITABILITY = 0.6


def _galaxies(random: np.random.Generator, n: int) -> Files:
    """A galaxy fades with distance, and the break in its spectrum moves through the bands."""
    redshift, age = 0.02 + 0.6 * random.beta(1.3, 2.5, (n, 1)), random.random((n, 1))
    wavelengths = np.array([355, 477, 623, 762, 913]) / (1 + redshift)  # in nm, as emitted
    colours = (1.2 + age) / (1 + np.exp((wavelengths - 400) / 40)) - np.log(wavelengths / 500)
    bands = 20.5 + 3.5 * np.log10(redshift) + random.normal(0, 0.6, (n, 1)) + colours
    bands += random.normal(0, [0.3, 0.1, 0.06, 0.06, 0.1], (n, 5))
    columns = {"objid": [str(1237645000000000000 + row) for row in range(n)]}
    measured = dict(zip("ugriz", bands.T, strict=True))
    return {"galaxies.csv": {**columns, **measured, "redshift": redshift[:, 0]}}


def _field(random: np.random.Generator, points: Array, lengthscale: float, degrees: int) -> Array:
    """Random waves, near a Matérn field of unit variance whose ν is half of `degrees`."""
    spreads = lengthscale * np.sqrt(random.chisquare(degrees, (_WAVES, 1)) / degrees)
    waves, phases = random.normal(size=(_WAVES, 2)) / spreads, 2 * np.pi * random.random(_WAVES)
    total = sum(np.cos(points @ wave + phase) for wave, phase in zip(waves, phases, strict=True))
    return np.asarray(total * np.sqrt(2 / _WAVES))


def _temperatures(random: np.random.Generator, n: int) -> Files:
    """A fifth of the points lie under clouds."""
    points = random.uniform([-95.9, 34.3], [-91.3, 37.1], (n, 2))
    temperatures = 45 - 1.5 * (points[:, 0] + 93.6) + 2.5 * _field(random, points, 0.3, 1)
    values = np.column_stack([points, temperatures + random.normal(0, 0.3, n)])
    is_clear = (cover := _field(random, points, 0.25, 20)) < np.quantile(cover, 0.8)
    return {
        name: dict(zip(("lon", "lat", "temp"), values[rows].T, strict=True))
        for name, rows in (("clear.csv", is_clear), ("clouded.csv", ~is_clear))
    }


def _co2(random: np.random.Generator, n: int) -> Files:
    """A rising curve, a season and slow wobbles, from 1958 to 2001."""
    days = np.linspace(0, 15_981, n).round().astype(int)
    years = days / 365.25
    season = 2.8 * np.cos(2 * np.pi * (years - 0.1)) - 0.8 * np.cos(4 * np.pi * (years + 0.05))
    wobbles = 0.4 * _field(random, np.column_stack([years, 0 * years]), 1.0, 5)
    co2 = 315 + 0.8 * years + 0.012 * years**2 + season + wobbles + random.normal(0, 0.3, n)
    dates = (np.datetime64("1958-03-29") + days).astype(str).tolist()
    return {"co2.csv": {"date": dates, "co2": co2}}


def _mice(random: np.random.Generator, n: int) -> Files:
    """Litters of full siblings. A quarter of the mice were not measured."""
    litters = np.arange(n) // _LITTER
    parents = random.integers(0, 3, (2, litters[-1] + 1, _MARKERS), np.int8)
    calls = random.binomial(1, parents[:, litters] / 2).sum(axis=0)
    genes = (calls - calls.mean(axis=0)) / np.sqrt(calls.var(axis=0).sum())
    is_male = random.random(n) < 0.5
    trait = _HERITABILITY**0.5 * genes @ random.normal(size=_MARKERS) + 0.1 * is_male
    trait += random.normal(0, (1 - _HERITABILITY) ** 0.5, n)
    trait[random.random(n) < 0.25] = np.nan
    labels = {"mouse": [f"M{row:05}" for row in range(n)]}
    labels["sex"] = np.where(is_male, "male", "female").tolist()
    second = 0.5 * np.nan_to_num(trait) + 0.6 * genes @ random.normal(size=_MARKERS)
    second += random.normal(0, 0.6, n)
    columns = litters, labels["mouse"], 2 - is_male, trait, second
    lines = (
        "{} {} 0 0 {} {:.6f} NA NA NA NA {:.6f}\n".format(*row)
        for row in zip(*columns, strict=True)
    )
    files: Files = {"mice.cXX.txt": genes @ genes.T, "traits.csv": {**labels, "cd8": trait}}
    return files | _plink_files("mice", calls, "".join(lines).replace("nan", "NA"))


def _plink_files(name: str, calls: Array, fam: str) -> Files:
    """`calls` count the first allele, with a row for each sample."""
    codes = np.pad(np.array([3, 2, 0])[calls.T], ((0, 0), (0, -len(calls) % 4)))
    packed = (codes.reshape(len(codes), -1, 4) @ [1, 4, 16, 64]).astype(np.uint8)
    bim = "".join(
        f"{1 + 19 * j // len(codes)} rs{j} 0 {1000 * (j + 1)} A G\n" for j in range(len(codes))
    )
    contents = BED_SIGNATURE + packed.tobytes(), bim.encode(), fam.encode()
    return dict(zip((f"{name}.bed", f"{name}.bim", f"{name}.fam"), contents, strict=True))


def _trees(random: np.random.Generator, n: int) -> Files:
    """A tree that grows in patches, and on about one plot in ten."""
    points = random.uniform([4830, 320], [5255, 800], (n, 2))
    chances = 1 / (1 + np.exp(3.5 - 2.2 * _field(random, points, 25.0, 1)))
    columns = dict(zip(("north", "east"), points.T, strict=True))
    return {"plots.csv": columns | {"hemlock": 1.0 * (random.random(n) < chances)}}


# For each: its maker, and its usual and its largest number of rows.
_MAKERS: tuple[tuple[Callable[[np.random.Generator, int], Files], int, int], ...] = (
    (_galaxies, 30_000, 10**6),
    (_temperatures, 40_000, 10**6),
    (_co2, 2225, 15_000),
    (_mice, 1940, 5000),
    (_trees, 17_743, 10**6),
)


def _write(files: dict[Path, Content]) -> None:
    for path in files:
        if os.path.lexists(path):
            raise InputError(
                f"{path} exists, and may hold real data: move it, or use another folder"
            )
        check_output(str(path))
    for path, content in files.items():
        if isinstance(content, dict):
            write_columns(str(path), content)
            continue
        with atomic_path(path) as temporary:
            if isinstance(content, bytes):
                Path(temporary).write_bytes(content)
            else:
                np.savetxt(temporary, content, "%.10g", "\t")


def example(
    name: str, folder: str = ".", size: int | None = None, seed: int = 0, comm: Any = None
) -> list[str]:
    """Collective: writes made-up data for a job of the tutorial, and gives the paths. It replaces
    no file.

    name: "galaxies", "temperatures", "co2", "mice" or "trees".
    folder: which must exist.
    size: the number of rows.
    seed: the same one gives the same data.
    comm: an mpi4py communicator; by default the world under a launcher.
    """
    one_of(name, EXAMPLES, "name")
    make, usual, most = _MAKERS[EXAMPLES.index(name)]
    rows = usual if size is None else whole_number(size, "size", least=LEAST_SIZE)
    if rows > most:
        raise InputError(f"the size of {name} can be at most {most:,}, not {rows:,}")
    random = randomness.generator(whole_number(seed, "seed", least=0), "example")

    def write() -> list[str]:
        files = {
            Path(folder).expanduser() / file: each for file, each in make(random, rows).items()
        }
        _write(files)
        return list(map(str, files))

    return ProcessGroup.of(comm).decide(write)
