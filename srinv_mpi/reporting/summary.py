"""A report as lines for a person: the results first, then the data, and last the method."""

import math
import re
from typing import Any

import numpy as np

from srinv_mpi.base import Estimate, format_bytes, format_seconds

Lines = dict[str, str]
_LISTED, _MOST_DIGITS = 6, 12
_TABLES = {
    "shares": "share ",
    "liability_shares": "liability share ",
    "parameters": "",
    "coefficients": "coefficient ",
}
# By themselves:
_NOT_SHOWN = ("names", "correlations", "covariances", "coefficient_covariance", "tests", "accuracy")
_OF_THE_DATA = ("n", "dropped", "missing_covariate", "unused", "model", "variants")
_OF_THE_RUN = (
    *(
        "status",
        "version",
        "warnings",
        "method",
        "precision",
        "reason",
        "sketch",
        "rank",
        "tree",
        "seed",
    ),
    *("passes", "processes", "nodes", "threads", "backend", "peak_memory_bytes", "seconds"),
    *("assumes_psd", "product", "product_error", "latency", "bandwidth", "bytes_sent", "messages"),
    *("io_bytes_sent", "io_messages", "all_bytes_sent", "all_messages"),
)


def with_error(value: float, error: float) -> str:
    """Such as 33151.9 ± 8.4: the error to two digits, and the value to the same place."""
    if not (0 < error < math.inf and math.isfinite(value)):
        return f"{value:.{_MOST_DIGITS}g} ± {error:.2g}"
    size, place = (
        math.floor(math.log10(float(f"{x:.1e}"))) for x in (max(abs(value), error), error)
    )
    if size - place + 2 > _MOST_DIGITS:
        return f"{value:.{_MOST_DIGITS}g} ± {error:.2g}"
    if not -5 < size < 9:
        power = 10.0**size
        return f"({with_error(value / power, error / power)})e{size}"
    shown = [f"{round(x, 1 - place) + 0.0:.{max(1 - place, 0)}f}" for x in (value, error)]
    return f"{shown[0]} ± {shown[1] if place > -5 else format(error, '.2g')}"


def _shown(value: Any) -> str:
    if isinstance(value, Estimate):
        return with_error(value.value, value.error)
    if isinstance(value, dict):
        given = ((key, _shown(item)) for key, item in value.items() if item is not None)
        return "; ".join(f"{key} {text}" for key, text in given if text)
    if isinstance(value, list | tuple | np.ndarray):
        if len(value) <= 2 * _LISTED:
            return ", ".join(map(_shown, value))
        return f"{_shown(value[:_LISTED])}, ..., {_shown(value[-1])} ({len(value)} in all)"
    if isinstance(value, bool | np.bool_):
        return "yes" if value else "no"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _estimate(entry: dict[str, Any]) -> str:
    if entry["se"] is not None:
        return with_error(entry["value"], entry["se"]) + " (se)"
    return f"{entry['value']:.6g}" + " (held)" * bool(entry.get("held"))


def _estimates(report: dict[str, Any]) -> Lines:
    """The shares, parameters and coefficients of a fit, under the names that the user gave."""
    lines, names = {}, report.get("names") or {}
    for key, prefix in _TABLES.items():
        for name, entry in (report.get(key) or {}).items():
            own, bracket, trait = name.partition("[")
            if own == "total" and key.endswith("shares") and len(names) == 1:
                continue
            shown = name if key == "coefficients" else names.get(own, own) + bracket + trait
            lines[prefix + shown] = _estimate(entry)
    for key, entries in (report.get("correlations") or {}).items():
        part = f" in {names.get(key, key).removesuffix('.variance')}" * (key != "variance")
        lines |= {f"correlation {pair}{part}": _estimate(entry) for pair, entry in entries.items()}
    return lines


def _other_results(report: dict[str, Any]) -> Lines:
    """Those with an error come first. A `table` of lines stands for the lists of records."""
    lines: Lines = {}
    for key in sorted(report, key=lambda key: not isinstance(report[key], Estimate)):
        value = report[key]
        is_records = isinstance(value, list) and all(isinstance(item, dict) for item in value)
        if (
            key in (*_TABLES, *_OF_THE_DATA, *_OF_THE_RUN, *_NOT_SHOWN)
            or value is None
            or is_records
        ):
            continue
        if key.endswith("_bytes"):
            lines[key.removesuffix("_bytes")] = format_bytes(value)
        elif key.endswith("_seconds"):
            lines[key] = format_seconds(value)
        elif key == "blur":
            moved = f"random probes move each estimate by about {value:.2g} of its standard error"
            lines |= {key: moved} if value else {}
        elif key == "table":
            lines |= value
        elif isinstance(value, list) and isinstance(value[0], Estimate):
            lines |= {f"{key}[{at}]": _shown(each) for at, each in enumerate(value)}
        elif isinstance(value, dict) and all(isinstance(item, dict) for item in value.values()):
            lines |= {name: _shown(item) for name, item in value.items()}
        else:
            lines[key] = _shown(value)
    return lines


def _data(report: dict[str, Any]) -> Lines:
    lines = {}
    if "n" in report:
        lost = report.get("missing_covariate")
        why = f", {lost} of them for a missing covariate" if lost else ""
        dropped = f" ({report['dropped']} more left out{why})" if report.get("dropped") else ""
        lines["rows"] = f"{report['n']}{dropped}"
        if unused := report.get("unused"):
            lines["rows"] += f"; {unused} row(s) of the table have an id that the input lacks"
    variants = report.get("variants") or []
    for number, counts in enumerate(variants if isinstance(variants, list) else [variants], 1):
        shown = (f"{count:,} {why.replace('_', ' ')}" for why, count in counts.items() if count)
        lines["variants" + f" {number}" * isinstance(variants, list)] = "; ".join(shown)
    if model := report.get("model"):
        repeated = [
            "angles",
            "expression",
            "levels",
            *["family"] * (model.get("family") == "gaussian"),
        ]
        if expression := model.get("expression"):
            repeated += ["kernel", "lengthscale", "nu", "variance"]
            digits = r"(?<=[=\[ ])-?\d*\.\d{7,}(e[-+]\d+)?"
            each = (
                zip(model["y"], expression, strict=True)
                if model.get("joint")
                else [("", expression)]
            )
            for y, own in each:
                lines["kernel" + f" of {y}" * bool(y)] = re.sub(
                    digits, lambda found: f"{float(found[0]):.6g}", own
                )
        repeated += ["coefficients", "noise", "shape", "df"] if "coefficients" in report else []
        lines["model"] = _shown({key: value for key, value in model.items() if key not in repeated})
    return lines


def _method(report: dict[str, Any]) -> list[str]:
    parts = [
        f"{report['method']} ({report['reason']})" if report.get("reason") else report["method"]
    ]
    if report.get("precision") == "mixed":
        parts += ["factored in float32, and corrected"]
    if report["sketch"]:
        parts += [f"{report['sketch']} sketch of rank {report['rank']}, {report['tree']} tree"]
        parts += [f"{report['passes']} pass(es) over K"]
    if report.get("product") == "fast":
        error = report.get("product_error")
        parts += ["the fast product" + (f" (error {error:.1g})" if error else "")]
    parts += [f"seed {report['seed']}"] if report["sketch"] or report["seed"] else []
    return parts + ["K is assumed to be positive semidefinite"] * bool(report.get("assumes_psd"))


def _run(report: dict[str, Any]) -> Lines:
    parts = _method(report) if "method" in report else []
    if "estimated_seconds" in report:
        network = (
            f"{report['messages']:,} messages and {format_bytes(report['bytes_sent'])} from a "
            f"process, at {1e6 * report['latency']:.3g} us and {report['bandwidth'] / 1e9:.3g} GB/s"
        )
        return {"network": network} | ({"method": "; ".join(parts)} if parts else {})
    if "seconds" in report:
        parts.append(
            f"{format_seconds(report['seconds']['total'])} and "
            f"{format_bytes(report['peak_memory_bytes'])} on {report['processes']} process(es) x "
            f"{report['threads']} thread(s)"
        )
    return {"method" if "method" in report else "run": "; ".join(parts)} if parts else {}


def summary(report: dict[str, Any]) -> str:
    lines = _estimates(report) | _other_results(report) | _data(report) | _run(report)
    width = max(map(len, lines)) + 2
    return "\n".join(f"{name:{width}}{text}" for name, text in lines.items())
