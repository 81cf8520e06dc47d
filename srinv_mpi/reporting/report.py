"""The result on stdout: one JSON object, or lines for a person."""

import json
import math
import os
import sys
from typing import Any

import numpy as np

from srinv_mpi.base import Estimate, InputError, format_bytes, format_seconds
from srinv_mpi.files.failures import cause

Report = dict[str, Any]
_LISTED = 6
_ESTIMATE_TABLES = {"parameters": "", "shares": "share ", "coefficients": "coefficient "}
_IN_SUMMARY = (
    *("status", "version", "n", "dropped", "model", "warnings", "method", "sketch", "rank", "tree"),
    *("seed", "passes", "processes", "nodes", "threads", "backend", "bytes_sent", "messages"),
    *("io_bytes_sent", "peak_memory_bytes", "seconds", "assumes_psd", "product", "product_error"),
    *("missing_covariate", "unused"),
    *("reason", "io_messages", "all_bytes_sent", "all_messages", "latency", "bandwidth"),
)


def jsonable(value: Any) -> Any:
    """JSON has no NaN or infinity, so they become null."""
    if isinstance(value, Estimate):
        value = value.as_dict()
    if isinstance(value, np.ndarray | np.generic):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: jsonable(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [jsonable(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value


def _shown(value: Any) -> str:
    if isinstance(value, dict):
        parts = (f"{key} {_shown(item)}" for key, item in value.items() if item not in (None, []))
        return "; ".join(parts)
    if isinstance(value, list | tuple | np.ndarray):
        if len(value) <= 2 * _LISTED:
            return ", ".join(map(_shown, value))
        return f"{_shown(value[:_LISTED])}, ..., {_shown(value[-1])} ({len(value)} in all)"
    if isinstance(value, bool):
        return "yes" if value else "no"
    return f"{value:.6g}" if isinstance(value, float) else str(value)


def _estimate(estimate: Estimate, report: Report) -> str:
    """Its bounds are certain only if K is semidefinite."""
    text = str(estimate)
    return text.replace("certainly", "if K is as assumed") if report.get("assumes_psd") else text


def _with_error(entry: dict[str, Any]) -> str:
    if entry["se"] is not None:
        return f"{entry['value']:.6g} (se {entry['se']:.3g})"
    return f"{entry['value']:.6g}" + " (held)" * bool(entry.get("held"))


def _summary(report: Report) -> dict[str, str]:
    lines = {}
    if "n" in report:
        lost = report.get("missing_covariate")
        why = f", {lost} of them for a missing covariate" if lost else ""
        dropped = f" ({report['dropped']} more left out{why})" if report.get("dropped") else ""
        lines["rows"] = f"{report['n']}{dropped}"
        if unused := report.get("unused"):
            lines["rows"] += f"; {unused} row(s) of the table have an id that the input lacks"
    if "model" in report:
        model = jsonable(report["model"])
        # The expression repeats the kernel's other keys, and the table repeats the coefficients.
        repeated = ["kernel", "lengthscale", "nu", "variance"] * bool(model.get("expression"))
        repeated += ["angles"]
        repeated += ["expression", "levels", "coefficients"][: 3 if "coefficients" in report else 2]
        lines |= {"kernel": model["expression"]} if model.get("expression") else {}
        lines["model"] = _shown({key: value for key, value in model.items() if key not in repeated})
    if "method" in report:
        lines["method"] = report["method"]
        if report["sketch"]:
            lines["method"] += (
                f": {report['sketch']} sketch, rank {report['rank']}, {report['tree']} tree; "
                f"{report['passes']} pass(es) over K"
            )
        if report.get("product") == "fast":
            error = report.get("product_error")
            lines["method"] += " by the fast product" + (f" (error {error:.1g})" if error else "")
        if report["sketch"] or report["seed"]:
            lines["method"] += f"; seed {report['seed']}"
        if report.get("assumes_psd"):
            lines["method"] += "; K is assumed to be positive semidefinite"
        if report.get("reason"):
            lines["reason"] = report["reason"]
    if "estimated_seconds" in report:
        lines["network"] = (
            f"{report['messages']:,} messages and {format_bytes(report['bytes_sent'])} from a "
            f"process, at {1e6 * report['latency']:.3g} us and {report['bandwidth'] / 1e9:.3g} GB/s"
        )
    elif "seconds" in report:
        lines["run"] = (
            f"{format_seconds(report['seconds']['total'])} on {report['processes']} process(es) x "
            f"{report['threads']} thread(s), {report['backend']}; "
            f"{format_bytes(report['peak_memory_bytes'])} per process"
        )
    return lines


def print_result(text: str) -> None:
    try:
        print(text, flush=True)
    except OSError as error:
        raise output_failure(error) from None


def output_failure(error: OSError) -> InputError:
    # Python would try the rest again at exit, and fail with a second message.
    os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
    return InputError(f"cannot write to standard output: {cause(error)}")


def print_report(report: Report, as_json: bool) -> None:
    """A `table` of labelled lines is for a person, and stands for the report's lists of records."""
    if as_json:
        plain = jsonable({key: value for key, value in report.items() if key != "table"})
        print_result(json.dumps(plain, allow_nan=False))
        return
    lines = _summary(report)
    for key, value in report.items():
        is_records = isinstance(value, list) and all(isinstance(item, dict) for item in value)
        if key in _IN_SUMMARY or value is None or is_records:
            continue
        if key.endswith("_bytes"):
            lines[key.removesuffix("_bytes")] = format_bytes(value)
        elif key.endswith("_seconds"):
            lines[key] = format_seconds(value)
        elif key == "table":
            lines |= value
        elif key in _ESTIMATE_TABLES:
            lines |= {
                f"{_ESTIMATE_TABLES[key]}{name}": _with_error(each) for name, each in value.items()
            }
        elif isinstance(value, Estimate):
            lines[key] = _estimate(value, report)
        elif isinstance(value, list) and isinstance(value[0], Estimate):
            lines |= {f"{key}[{at}]": _estimate(each, report) for at, each in enumerate(value)}
        elif isinstance(value, dict) and all(isinstance(item, dict) for item in value.values()):
            lines |= {name: _shown(item) for name, item in value.items()}
        else:
            lines[key] = _shown(value)
    width = max(map(len, lines)) + 2
    print_result("\n".join(f"{name:{width}}{text}" for name, text in lines.items()))
