"""What a run would need on another number of processes, from a pilot of a few seconds."""

import math
import os
import time
from dataclasses import dataclass, fields, replace
from typing import Any

import numpy as np

from srinv_mpi.base import InputError, limit_blas, one_of, positive, whole_number
from srinv_mpi.base.choices import AUTO, DCT, FLOAT64, GAUSSIAN, ITERATIVE, PILOT, TASKS
from srinv_mpi.base.costs import peak_memory_bytes
from srinv_mpi.families.catalogue import family_of
from srinv_mpi.families.contract import NOISE
from srinv_mpi.inverse.arguments import RESULT_BYTES, Arguments
from srinv_mpi.inverse.choice.method import DENSE_LIMIT, settings_for_fit, settings_for_sampler
from srinv_mpi.inverse.choice.solver import SolveRequest
from srinv_mpi.inverse.costs.decay import ladder
from srinv_mpi.inverse.costs.messages import TrafficModel
from srinv_mpi.inverse.eigenvectors import block_width
from srinv_mpi.inverse.factor import Factor, stored_outline
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.inverse.pseudo import DEFAULT_RCOND, checked_rcond
from srinv_mpi.inverse.reduction import reduction_width
from srinv_mpi.inverse.reuse import is_to_be_extended, require_factor_or_path
from srinv_mpi.inverse.settings import Settings
from srinv_mpi.matrices.genotypes import GenotypeOutline
from srinv_mpi.matrices.opening import distribute
from srinv_mpi.parallel import ProcessGroup, resources
from srinv_mpi.planning import rates
from srinv_mpi.planning.genotypes import lanczos_forecast, with_genotypes
from srinv_mpi.planning.needs import Forecast, needs
from srinv_mpi.planning.network import BANDWIDTH, LATENCY, Network, Traffic
from srinv_mpi.planning.typical import typical_model, typical_noise

_MPI_BYTES, _MOST_PROCESSES = 15 * 2**20, 2**20
_TYPICAL_GRID_VALUES, _SPECTRUM_COLUMNS = 6, 16
_SAMPLER_LIKELIHOODS = 50  # for the true posterior of a rough kernel; a smooth one takes less work
_REML_LIKELIHOODS = 15  # about five steps, each with a gradient and a curvature
_LAPLACE_SYSTEMS = 3  # the search for a mode takes about as long as two more likelihoods
_OPTIONS = {
    *(field.name for field in fields(Settings)),
    *("variance", "factor", "tol", "logdet_tol", "probes", "count", "pseudo", "rcond"),
    *("y", "known_noise", "ard", "grid", "fitc", "standardize", "queries"),
    *("family", "shape", "df", "trials", "exposure", "noise_model"),
    *("transform", "joint", "estimated_from", "vectors"),
}


@dataclass(frozen=True)
class Plan:
    """What `plan` found, under the keys of the command's JSON. Nothing here is collective.

    n, method, precision, reason, sketch, rank, tree, seed, assumes_psd, passes, product: as a
        run would report them.
    product_error: None, since only a run measures it.
    processes, nodes, threads: those planned for.
    memory_bytes, available_bytes, fits: what each process needs and has, and whether it is enough.
    factor_seconds, estimated_seconds: for one factor, and for everything.
    messages, bytes_sent: by the busiest process, beside reading and writing.
    latency, bandwidth, network_seconds: the network, and its part of `estimated_seconds`.
    efficiency: the time on one process, over that on these times their number.
    half_efficiency_processes: from how many on that is under a half; None if it never is.
    low_rank, verdict: whether a factor captures the matrix, and that in words.
    kernel, noise: for a fit, the typical ones that were assumed.
    """

    n: int
    method: str
    sketch: str | None
    rank: int
    tree: str | None
    seed: int
    assumes_psd: bool
    passes: int
    processes: int
    nodes: int
    threads: int
    memory_bytes: int
    available_bytes: int
    fits: bool
    factor_seconds: float
    estimated_seconds: float
    low_rank: bool
    verdict: str
    kernel: Any = None
    noise: float | None = None
    product: str | None = None
    product_error: float | None = None
    reason: str | None = None
    messages: int = 0
    bytes_sent: int = 0
    latency: float = LATENCY
    bandwidth: float = BANDWIDTH
    network_seconds: float = 0.0
    efficiency: float = 1.0
    half_efficiency_processes: int | None = None
    precision: str = FLOAT64


def _settings(
    group: ProcessGroup, task: str, n: int, options: dict[str, Any]
) -> tuple[Settings, int]:
    """Those that the run would use, and the number of factors that it would make."""
    settings, given = Settings.of(options), options.get("factor")
    if task == "mcmc":
        settings = settings_for_sampler(settings, bool(options.get("fitc")))
        return replace(settings, rank=settings.rank or PILOT), _TYPICAL_GRID_VALUES
    if given is None and options.get("pseudo"):
        rcond = None if settings.fixes_rank else checked_rcond(options.get("rcond", DEFAULT_RCOND))
        return replace(settings, rank_tol=rcond or settings.rank_tol, approx=True, method=AUTO), 1
    if given is None:
        if task == "factor" and settings.sketch == AUTO:
            settings = replace(settings, sketch=DCT)
        return settings_for_fit(settings) if task == "fit" else settings, 1
    require_factor_or_path(given)
    if isinstance(given, Factor):
        rows, rank, sketch = given.n, given.rank, given.sketch
    else:
        rows, rank, sketch = group.decide(lambda: stored_outline(os.fspath(given)))
    if rows != n:
        raise InputError(f"the factor has {rows} rows, but the matrix has {n}")
    if is_to_be_extended(rank, settings):
        return settings, 1
    return replace(settings, rank=rank, sketch=sketch.partition("+")[0]), 0


def _work(task: str, n: int, columns: int, options: dict[str, Any]) -> SolveRequest:
    given = [name for name in ("tol", "logdet_tol") if name in options]
    tolerances: dict[str, Any] = {name: positive(options[name], name) for name in given}
    solved = {
        "solve": columns,
        "loglik": columns if "tol" in options else 0,
        "invert": whole_number(options.get("probes") or n, "probes"),
        "sample": options["count"],
        "spectrum": _SPECTRUM_COLUMNS,
        "fit": columns + 1,
        "reml": columns + 1,
    }
    needs_logdet = task in ("logdet", "loglik", "fit", "reml")
    request = SolveRequest(solved.get(task, 0), needs_logdet=needs_logdet, **tolerances)
    return replace(request, is_correctable=task in ("solve", "logdet", "loglik"))


def _of_matrix(
    group: ProcessGroup,
    K: Any,
    noise: Any,
    task: str,
    processes: int,
    columns: int,
    options: dict[str, Any],
) -> tuple[Forecast, int]:
    """With the dimension of its points."""
    found: dict[str, Any] = {}
    if task in ("fit", "mcmc"):
        K, typical = typical_model(group, task, K, options)
        noise = typical if noise is None else noise
        found = {"kernel": K.kernel, "noise": noise if np.isscalar(noise) else None}
    repeats = _REML_LIKELIHOODS if task == "reml" else 1
    if task == "mcmc" and "rank" not in options and not options.get("fitc"):
        task, repeats = "loglik", _SAMPLER_LIKELIHOODS
    matrix = distribute(group, K, checked=False).scaled(
        positive(options.get("variance", 1), "variance")
    )
    arguments = Arguments(K, matrix)
    known = arguments.noise(options.get("known_noise", 0.0))
    settings, factors = _settings(group, task, matrix.n, options)
    if task == "reml":  # as if the matrices had half of the variance
        noise = matrix.scale * float(group.sum(matrix.diagonal.sum())) / matrix.n
    noise = arguments.noise(0.0 if noise is None else noise) + known
    if family := family_of(options.get("family", GAUSSIAN), *map(options.get, ("shape", "df"))):
        noise, repeats = (
            typical_noise(arguments, family, noise, options),
            repeats * _LAPLACE_SYSTEMS,
        )
        found |= {"noise": None} if found and family.size_name != NOISE else {}
    problem = Problem(matrix, noise, product=settings.product)
    resident, rows = int(group.max(peak_memory_bytes())), math.ceil(matrix.n / processes)
    resident += RESULT_BYTES * options["count"] * rows if task == "sample" else 0
    work = (
        SolveRequest(int(task == "solve"))
        if options.get("pseudo")
        else _work(task, matrix.n, columns, options)
    )
    only_factors = task in ("factor", "spectrum") or bool(options.get("pseudo"))
    is_packed = bool(matrix.costs.packed_bytes)
    if is_packed and task == "reml" and matrix.n > DENSE_LIMIT and settings.leaves_method_open:
        settings = replace(settings, method=ITERATIVE)
    is_single = isinstance(matrix, GenotypeOutline) and not family and settings.is_automatic
    if task == "reml" and is_single and settings.method == ITERATIVE:
        way = lanczos_forecast(problem, settings, processes, reduction_width(columns + 1), True)
    elif task == "spectrum" and options.get("vectors"):
        way = lanczos_forecast(
            problem, settings, processes, block_width(options["count"], matrix.n), False
        )
    else:
        way = needs(problem, settings, work, factors, processes, only_factors).repeated(repeats)
    way = with_genotypes(way, problem, processes) if is_packed else way
    found |= way.facts | {"n": matrix.n, "memory_bytes": resident + way.facts["memory_bytes"]}
    return replace(way, facts=found), matrix.costs.dim or 0


def _of_predictions(group: ProcessGroup, model: Any, options: dict[str, Any]) -> Forecast:
    """Each process takes a share of the queries. Its traffic is left out."""
    if not hasattr(model, "predict_columns") or "queries" not in options:
        raise InputError("a plan of predict needs a fitted estimator, and some queries")
    queries, seconds = options["queries"], []
    queries = queries if isinstance(queries, dict) else {"X": queries}
    queries = queries | ({"check_points": 0} if hasattr(model, "choose_sd") else {})
    for _ in range(2):  # the first also builds what the model needs
        start = time.perf_counter()
        found = model.predict_columns(**queries)
        seconds.append(float(group.max(time.perf_counter() - start)))
    timed, how = int(group.max(len(found["mean"]))), np.ravel(model.info_)[0]
    set_up, each = max(seconds[0] - seconds[1], 0.0), seconds[1] / max(timed, 1)
    facts = {
        **{key: how.get(key) for key in ("method", "sketch", "rank", "tree", "seed")},
        "n": options["count"],
        "assumes_psd": bool(how.get("assumes_psd")),
        "passes": 0,
        "memory_bytes": int(group.max(peak_memory_bytes())),
        "low_rank": how["method"] != "lowrank+neighbours",
        "verdict": "timed on the first queries; a check of sd, any work to meet its tolerance, "
        "draws, averages and the network come on top",
    }
    return Forecast(
        facts,
        lambda processes: (set_up, set_up + each * options["count"] / processes),
        lambda _: (Traffic(), Traffic()),
    )


def _on_the_network(
    way: Forecast, dim: int, network: Network, processes: int, per_node: int, crowding: float
) -> dict[str, Any]:
    """The fields of a `Plan` that depend on it. Other counts are taken to go the same way."""

    def traffic(count: int) -> tuple[Traffic, Traffic]:
        return way.traffic(TrafficModel(way.facts["n"], dim, count, math.ceil(count / per_node)))

    def efficiency(count: int) -> float:
        taken = way.seconds(count)[1] + network.seconds(traffic(count)[1])
        return way.seconds(1)[1] / (count * taken)

    (factor, total), (of_factor, of_all) = way.seconds(processes), traffic(processes)
    return vars(network) | {
        "factor_seconds": crowding * factor + network.seconds(of_factor),
        "estimated_seconds": crowding * total + network.seconds(of_all),
        "messages": round(of_all.messages),
        "bytes_sent": round(of_all.bytes_sent),
        "network_seconds": network.seconds(of_all),
        "efficiency": efficiency(processes),
        "half_efficiency_processes": next(
            (count for count in ladder(2, _MOST_PROCESSES) if efficiency(count) < 0.5), None
        ),
    }


def plan(
    K: Any,
    noise: Any = 0.0,
    task: str = "loglik",
    processes: int = 1,
    per_node: int | None = None,
    *,
    columns: int = 1,
    comm: Any = None,
    threads: int | None = None,
    memory: int | str | None = None,
    latency: float | str | None = None,
    bandwidth: float | str | None = None,
    **options: Any,
) -> Plan:
    """Collective: the `Plan` of a task on nodes like this one. It times the real loops briefly.

    K, noise: as in `Covariance`. For "fit" and "mcmc", K is a `KernelMatrix`, and what is None in
        its kernel or as `noise` is taken to be typical. For "predict", K is a fitted estimator.
    task: the name of a command, from `CHOICES`.
    processes, per_node: those to plan for; by default all on one node.
    columns: right-hand sides; for "fit" and "reml", the regressors of the trend.
    comm: the processes that make the plan.
    threads, memory: of each planned process; by default its share of the node.
    latency, bandwidth: seconds for a message, and bytes in a second, as `doctor` gives them. By
        default they are measured if `comm` has several nodes, and otherwise typical.
    options: those of the task, under their names in `Covariance`, its methods and the estimators,
        such as `rank`, `approx`, `logdet_tol`, `count` or `grid`. A fit may be given its `y` and
        `known_noise`, and a `family` its `y`. "predict" takes a few `queries`, and their
        full `count`.
    """
    group = ProcessGroup.of(comm)
    with group.call():
        with group.together():
            one_of(task, TASKS, "task")
            processes = whole_number(processes, "processes")
            columns = whole_number(columns, "columns", least=0)
            per_node = min(whole_number(per_node or processes, "per_node"), processes)
            if unknown := sorted(options.keys() - _OPTIONS):
                raise InputError(f"plan has no option {unknown[0]}")
            options = {name: value for name, value in options.items() if value is not None}
            options["vectors"] = task == "spectrum" and (
                options.get("vectors") or "count" in options
            )
            options["count"] = whole_number(
                options.get("count", 10 if options["vectors"] else 1), "count"
            )
        network, cores = Network.of(group, latency, bandwidth), resources.usable_cores()
        group.set_resources(threads, memory, [cores] * per_node)
        with limit_blas(group.threads):
            if task == "predict":
                way, dim = _of_predictions(group, K, options), 0
            else:
                way, dim = _of_matrix(group, K, noise, task, processes, columns, options)
    crowding = max(1.0, per_node * group.threads / len(cores))
    if group.size == 1:  # otherwise the others kept their cores busy while the loops were timed
        crowding *= rates.contention(group.threads, min(per_node * group.threads, len(cores)))
    found = way.facts | _on_the_network(way, dim, network, processes, per_node, crowding)
    found["memory_bytes"] += _MPI_BYTES * (processes > group.size)
    found |= {"available_bytes": group.memory, "fits": found["memory_bytes"] <= group.memory}
    nodes = math.ceil(processes / per_node)
    return Plan(**found, processes=processes, nodes=nodes, threads=group.threads)
