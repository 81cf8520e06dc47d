"""From the flags of a line to the arguments of public objects."""

from dataclasses import fields
from typing import Any

import click

import srinv_mpi as sr
from srinv_mpi.cli.options import Options
from srinv_mpi.cli.run import check_outputs
from srinv_mpi.data import outputs
from srinv_mpi.data.dataset import Dataset
from srinv_mpi.data.kernel_columns import read_for_kernel
from srinv_mpi.data.selection import Selection, holds_genotypes
from srinv_mpi.reporting.report import Report
from srinv_mpi.reporting.run import Run

_METHOD_OPTIONS = (
    "method",
    "precision",
    "sketch",
    "rank",
    "rank_tol",
    "norm",
    "tree",
    "approx",
    "neighbours",
    "product",
    "seed",
)
_OF_GENOTYPES = ("maf", "variants", "autosomes")
_NAMED_KERNELS = ("se", "matern", "exponential")


def selection_of(line: Options) -> Selection:
    return Selection(**line.picked(*(field.name for field in fields(Selection))))


def matrices_of(line: Options, paths: list[str]) -> list[sr.Matrix]:
    """The choice of variants is for each .bed among them."""
    if not any(map(holds_genotypes, paths)):
        line.refuse("without a .bed", *_OF_GENOTYPES)
    chosen = line.picked(*_OF_GENOTYPES)
    return [
        sr.open_matrix(path, line.encoding, **chosen if holds_genotypes(path) else {})
        for path in paths
    ]


def kernel_of(line: Options, given: str) -> sr.Kernel:
    if (name := given.lower()) not in _NAMED_KERNELS:
        kernel = sr.parse_kernel(given)
        line.refuse("to an expression, which has its own values", "lengthscale", "nu", "variance")
        return kernel
    scales = line.lengthscale
    lengthscale = None if scales is None else scales[0] if len(scales) == 1 else tuple(scales)
    if name != "matern":
        line.refuse(f"to the {name} kernel", "nu")
    if name == "se":
        return sr.SquaredExponential(lengthscale, line.variance)
    return sr.Matern(0.5 if name == "exponential" else line.nu, lengthscale, line.variance)


def method_of(line: Options, **defaults: Any) -> dict[str, Any]:
    if line.rank_tol is None:
        line.refuse("without --rank-tol", "norm")
    if line.approx:
        line.refuse("with --approx, which does not iterate", "tol")
    given = line.picked(*_METHOD_OPTIONS)
    return defaults | {name: value for name, value in given.items() if value != "auto"}


def sizes_of(data: Any) -> dict[str, Any]:
    """The arguments `trials` and `exposure`, from a table that has been read."""
    return {role: data.table(role) for role in ("trials", "exposure")}


def fit_options(line: Options) -> dict[str, Any]:
    """Those of `GaussianProcess`."""
    line.refuse("to a fit, whose input is a table", *_OF_GENOTYPES)
    given = line.picked(
        "noise", "trend", "mean", "ard", "objective", "refine", "tol", "logdet_tol", "lonlat"
    ) | line.picked("similar_labels", "family", "shape", "df", "noise_model", "transform", "joint")
    defaults = {"trend": "none"} if line.mean is not None else {}
    kernel = kernel_of(line, line.kernel or "matern")
    return {"kernel": kernel, **defaults, **given, **method_of(line)}


def sampler_options(line: Options) -> dict[str, Any]:
    """Those of `GaussianProcessMCMC`."""
    line.refuse("to the sampler, whose input is a table", *_OF_GENOTYPES)
    line.refuse("to the sampler, which takes no labels", "similar_labels")
    is_matern = line.given("nu", "lengthscale") or (line.grid or "").startswith("nu")
    kernel = kernel_of(line, line.kernel or ("matern" if is_matern else "se"))
    given = line.picked("grid", "noise", "iterations", "burn_in", "fitc", "standardize", "lonlat")
    return {"kernel": kernel, **given, **method_of(line)}


class Job:
    """The matrix and the data that a line describes. Collective to make, which reads the data.

    `options` are the further arguments of `Covariance`."""

    def __init__(self, run: Run, line: Options, **defaults: Any) -> None:
        self._run, self._line = run, line
        self.options = method_of(line, **defaults) | line.picked("factor", "estimated_from")
        if line.estimated_from and (line.kernel or line.add):
            raise click.UsageError("--estimated-from takes one stored matrix: a sample covariance")
        if not line.pseudo:
            line.refuse("without --pseudo", "rcond")
        self.pseudo = line.picked("pseudo", "rcond") if line.pseudo else {}
        self.tol, self.mean = line.picked("tol"), line.picked("mean")
        if line.output is None:
            line.refuse("without -o", "verbatim")
        self.K: sr.Matrix
        variance, noise = 1.0 if line.variance is None else line.variance, line.noise or 0.0
        stored = matrices_of(line, [line.input_path] * (not line.kernel) + line.added_files)
        self.model: Report = (
            self._read_points() if line.kernel else self._read_matrix(stored.pop(0))
        )
        is_expression = line.kernel and line.kernel.lower() not in _NAMED_KERNELS
        self.model |= {} if is_expression else {"variance": variance}
        self.model |= {"noise": noise, "trend": None, "mean": line.mean}
        self.model |= line.picked("estimated_from")
        if added := line.added_files:
            self.K = self.options.pop("variance", 1.0) * self.K
            for matrix, path in zip(stored, added, strict=True):
                self.K += self.data.rows_of(matrix, path)
            self.model |= {"added": added}
        per_point = self.data.noise(noise)
        self.noise = per_point or noise
        self.model |= {"noise_per_point": True} if per_point else {}

    def _read_points(self) -> Report:
        line, kernel = self._line, kernel_of(self._line, self._line.kernel)
        for name, value in reversed(kernel.parameters().items()):
            if value is None and not name.endswith("variance"):
                is_named = line.kernel.lower() in _NAMED_KERNELS
                wanted = (
                    f"{line.kernel} needs --{name}"
                    if is_named
                    else f"needs its {name}: only fit estimates it"
                )
                raise click.UsageError(f"--kernel {wanted}")
        self.data, kernel = read_for_kernel(self._run.group, selection_of(line), kernel)
        self.K = sr.KernelMatrix(self.data.table("x"), kernel, line.lonlat, line.similar_labels)
        lonlat = {"lonlat": True} if line.lonlat else {}
        return {"x": self.data.names["x"], **kernel.describe(), **lonlat}

    def _read_matrix(self, stored: sr.Matrix) -> Report:
        line = self._line
        line.refuse("without --kernel, where INPUT is K itself", "x", "lonlat", "lengthscale", "nu")
        line.refuse("to a stored matrix", "similar_labels")
        if not line.rhs:
            line.refuse("to a stored matrix without --rhs", "y", "noise_column", "noise_sd_column")
            line.refuse("to a stored matrix without --rhs", "trials", "exposure")
            line.refuse("to a stored matrix without --rhs", "covariates")
        if not line.rhs and not line.noise_file:
            idle = (
                "missing",
                "real",
                "drop_missing",
                "units",
                *["ids"] * (line.ids != ["none"] or not line.add),
            )
            line.refuse("to a stored matrix alone", *idle)
        # Ids that nobody asked for are left out of a format that has no room for them.
        copies_ids = line.ids not in (None, ["none"]) or not str(line.output).lower().endswith(
            ".npy"
        )
        self.data, self.K = Dataset.of_matrix(
            self._run.group, selection_of(line), stored, copies_ids
        )
        self.options |= line.picked("variance")
        return dict.fromkeys(("x", "kernel", "lengthscale", "nu", "expression"))

    def covariance(self, entries: int = 0, kind: str = outputs.TABLE) -> "sr.Covariance":
        """After a last check of the outputs, for a result of this many numbers."""
        has_text = kind == outputs.TABLE and self.data.has_ids
        size = outputs.output_bytes(self._line.output, entries)
        check_outputs(self._run, self._line, outputs.TABLE_WITH_TEXT if has_text else kind, size)
        return sr.Covariance(self.K, self.noise, **self.options, **self._run.shared)

    def write_rows(self, rows: Any, names: list[str], **forms: bool) -> None:
        self.data.write_rows(self._line.output, rows, names, verbatim=self._line.verbatim, **forms)

    def report(self, covariance: "sr.Covariance", **own: Any) -> Report:
        return {**self.data.counts(), "model": self.model, **covariance.info, **own}
