"""Options that several commands share. A command lists only those that apply to it."""

from collections.abc import Callable
from typing import Any

import click

from srinv_mpi.cli.parameter_types import (
    COVARIATES,
    FINITE,
    MARKS,
    NAMES,
    NOT_NEGATIVE,
    NUMBERS,
    POSITIVE,
    RANK,
    ROWS,
    UNITS,
    choice,
)

Decorator = Callable[[Any], Any]


def bundle(*decorators: Decorator) -> Decorator:
    def apply(command: Any) -> Any:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return apply


option = click.option
input_path = click.argument("input_path", metavar="INPUT")
ids = option(
    "--id",
    "ids",
    type=NAMES,
    help="The column to match rows by, and to copy; none pairs them by position.",
)
# How a table's cells are read. Every command that reads a table or a matrix has these.
missing = bundle(
    option("--missing", type=MARKS, help="Further marks of a missing value, or none."),
    option("--real", type=MARKS, help="None as a label, or 0 in a trait of 0, 1 and 2, is no gap."),
    option(
        "--encoding",
        metavar="NAME",
        help="Of text files.  [default: UTF-8, UTF-16 or Windows-1252]",
    ),
    option(
        "--units",
        type=UNITS,
        help="Of columns, in place of those that the table states. date reads "
        "YYYYMMDD, and none takes a unit away.",
    ),
    option(
        "--header/--no-header",
        default=None,
        help="Whether a first row such as 0,1 numbers the columns, or is data.",
    ),
)
covariates = option(
    "--covariates",
    type=COVARIATES,
    help="Further regressors: columns of numbers or text, poly(COL,DEGREE), "
    "harmonics(COL,PERIOD,COUNT), log(COL), and their products such as a*b.",
)
method = option("--method", type=choice("method"), help="[default: auto, the one of least work]")
row_range = option("--rows", type=ROWS, help="Only these data rows, as in a Python slice.")
drop_missing = option("--drop-missing", is_flag=True, help="Leave out rows with a missing value.")
rows = bundle(row_range, ids, missing, drop_missing)
coordinates = option("--x", type=NAMES, help="Coordinate columns, or rest.")
similar_labels = option(
    "--similar-labels",
    type=click.Choice(["same", "different"]),
    help="Labels that differ in case, spacing, width or a final stop.  [default: refused]",
)
variants = bundle(
    option("--maf", type=NOT_NEGATIVE, help="Of a .bed: the least frequency of the rarer allele."),
    option("--variants", metavar="FILE", help="Of a .bed: take only the variants that this lists."),
    option(
        "--autosomes",
        type=click.IntRange(1),
        help="Of a .bed: their number in the species.  [default: 22]",
    ),
)
matrix = bundle(
    input_path,
    option(
        "--kernel",
        metavar="NAME|EXPRESSION",
        help='se, matern, exponential, or such as "se() + periodic(period=1)". INPUT is then a '
        "table of points, and otherwise K itself.",
    ),
    coordinates,
    option("--lonlat", is_flag=True, help="The columns are longitude, then latitude."),
    option("--lengthscale", type=NUMBERS, help="One, or one for each column."),
    option("--nu", type=float, help="The Matérn kernel's smoothness."),
    option("--variance", type=POSITIVE, help="Multiplies K."),
    similar_labels,
    rows,
    variants,
)
scalar_noise = option("--noise", type=NOT_NEGATIVE, help="The noise variance.")
noise = bundle(
    scalar_noise,
    option("--noise-column", metavar="COL", help="Adds a variance for each point."),
    option("--noise-sd-column", metavar="COL", help="Adds the square of this column."),
    option("--noise-file", metavar="FILE", help="Adds a variance for each point."),
)
targets = bundle(
    option("--y", type=NAMES, help="Right-hand sides: columns of INPUT, or of --rhs."),
    option("--rhs", metavar="FILE", help="A file of right-hand sides."),
)
sizes = bundle(
    option("--trials", metavar="COL", help="Each row's number of trials, for binomial."),
    option("--exposure", metavar="COL", help="Multiplies each row's mean count."),
)
family = bundle(
    option("--family", type=choice("family"), help="The distribution of y.  [default: gaussian]"),
    sizes,
    option("--shape", type=POSITIVE, help="Hold that of negative-binomial or gamma at this."),
    option("--df", type=POSITIVE, help="Hold the degrees of freedom of student-t at this."),
)
mean = option("--mean", type=FINITE, help="A constant mean.  [default: 0]")
sketch = bundle(
    option("--sketch", type=choice("sketch"), help="[default: auto]"),
    option("--rank", type=RANK, help="Columns of the sketch; pilot is the paper's rule."),
    option("--tree", type=choice("tree"), help="[default: butterfly]"),
    option("--seed", type=int, help="[default: 0]"),
)
rank_tolerance = bundle(
    option("--rank-tol", type=float, help="Take the smallest rank with this relative error."),
    option("--norm", type=choice("norm"), help="Of --rank-tol.  [default: trace]"),
)
factoring = bundle(
    sketch,
    rank_tolerance,
    option("--factor", metavar="F.h5", help="Reuse, or extend, a factor of the same INPUT."),
)
product = option(
    "--product", type=choice("product"), help="How K multiplies vectors.  [default: auto]"
)
exactness = bundle(
    method,
    option("--approx", is_flag=True, help="The answer for the low-rank matrix plus noise."),
    option("--neighbours", type=int, help="For each point; 0 for none.  [default: where they pay]"),
    product,
)
pseudo = bundle(
    option("--pseudo", is_flag=True, help="For a singular K with no noise: through Q and R."),
    option(
        "--rcond",
        type=POSITIVE,
        help="Eigenvalues below this times the largest are zero.  [default: 1e-10]",
    ),
)
added = option(
    "--add",
    type=NAMES,
    metavar="FILE[,FILE]",
    multiple=True,
    help="Stored matrices to add to K, matched by id.",
)
tol = option("--tol", type=POSITIVE, help="The relative residual of each column.  [default: 1e-8]")
logdet_tol = option(
    "--logdet-tol", type=POSITIVE, metavar="NATS", help="The error to work down to."
)
sd_tol = option(
    "--sd-tol", type=float, help="The relative error that sd may have.  [default: 0.05]"
)
estimated_from = option(
    "--estimated-from",
    type=click.IntRange(1),
    metavar="N",
    help="K is the sample covariance of N draws: make its inverse unbiased.",
)
as_json = option("--json", "as_json", is_flag=True, help="Print one JSON object.")
resources = bundle(
    option("--threads", type=int, help="Per process.  [default: its share of the cores]"),
    option("--memory", metavar="8G", help="Per process.  [default: its share of the node's]"),
    option("--quiet", "-q", is_flag=True, help="Show no progress."),
    as_json,
)
running = bundle(
    option("--checkpoint", metavar="DIR", help="Save restart state here, and resume from it."),
    option("--checkpoint-every", type=float, metavar="SECONDS", help="[default: 600]"),
    resources,
)
network = bundle(
    option("--latency", metavar="TIME", help="Of a message, such as 5us; see doctor."),
    option("--bandwidth", metavar="RATE", help="For each process, such as 2GB/s."),
)
plot = option("--plot", metavar="FILE", help="A picture of the result: .png, .pdf or .svg.")
verbatim = option("--verbatim", is_flag=True, help="Do not guard text that looks like a formula.")
overwrite = option(
    "--overwrite", is_flag=True, help="Replace an HDF5 or netCDF file of other data."
)
precision = option(
    "--precision",
    type=choice("precision"),
    help="Of a dense factorisation; mixed is float32, corrected in float64.  [default: auto]",
)
covariance = bundle(matrix, added, noise, factoring, exactness, precision, running)


def output(what: str, required: bool = False) -> Decorator:
    return bundle(
        option("--output", "-o", metavar="FILE", required=required, help=what),
        overwrite,
    )


# Shared options speak of a matrix and its right-hand sides. A regression has data and a response.
REGRESSION_HELP = {
    "kernel": 'The covariance function: se, matern, exponential, or such as "se() + '
    'periodic(period=1)".',
    "x": "The columns that place each observation, or rest.",
    "y": "The column of the response.",
    "rhs": "Another table, which holds the response.",
    "lengthscale": "Hold it at this: one, or one for each column.",
    "nu": "Hold the Matérn kernel's smoothness at this.",
    "variance": "Hold the variance of the function at this.",
    "noise": "Hold the variance of the noise at this.",
    "noise_column": "A column with each observation's known error variance.",
    "noise_sd_column": "A column with each observation's known standard error.",
    "noise_file": "A file with each observation's known error variance.",
    "mean": "A known mean of the response, in place of a trend.",
    "approx": "Fit an approximate model, which is quicker for very many observations.",
    "product": "How the kernel is applied to the data.  [default: auto]",
    "tol": "The relative accuracy of the linear solves.  [default: 1e-8]",
    "logdet_tol": "Work until the log-determinant in the likelihood has this error.",
}


def reworded(**own: str | None) -> Decorator:
    """Gives a command's options the help of a regression, or their `own`. None keeps theirs."""

    def apply(command: Any) -> Any:
        for parameter in command.params:
            if text := (REGRESSION_HELP | own).get(parameter.name):
                parameter.help = text
        return command

    return apply


class Options(dict[str, Any]):
    """A command's parsed options. One that the command lacks reads as None, like one not given."""

    def __getattr__(self, name: str) -> Any:
        if name.startswith("__"):
            raise AttributeError(name)
        return self.get(name)

    @property
    def added_files(self) -> list[str]:
        return [path for paths in self.add or () for path in paths]

    def given(self, *names: str) -> list[str]:
        """The flags, among these, that are on the line."""
        present = [
            name for name in names if self.get(name) not in (None, ()) and self[name] is not False
        ]
        return ["--id" if name == "ids" else "--" + name.replace("_", "-") for name in present]

    def refuse(self, reason: str, *names: str) -> None:
        if flags := self.given(*names):
            raise click.UsageError(f"{flags[0]} does not apply {reason}")

    def picked(self, *names: str) -> dict[str, Any]:
        return {name: self[name] for name in names if self.get(name) is not None}
