"""Reading the checkpoints and fingerprints of format 1, whose identities were Python's `repr`s and
whose stages were numbered in the order of their use."""

import ast
from collections import Counter
from typing import Any

import numpy as np

from srinv_mpi.files.store.identity import Identity, near, run_identity

# What it did not record, and so cannot be asked to agree on.
UNRECORDED = ("coordinates", "signature", "reused factor", "mean of the draws", "lonlat")
# The defaults of that format, which today's identities leave out.
_DEFAULTS: Identity = dict.fromkeys(("approx", "ard", "fitc", "standardize", "factor"), False)
_DEFAULTS |= {"sketch": "auto", "norm": "trace", "tree": "butterfly", "seed": 0, "mean": 0.0}
_DEFAULTS |= {"trend": "constant", "objective": "likelihood", "iterations": 10_000}
_SHORT_FLOATS = ("np.float16", "np.float32")  # whose 0.1 is not float's
_STAGE_NAMES = {"grid": "grid{}of", "scout": "scout{}of"}
_RENAMED_STATE = {"lengths": "alphas", "ratios": "betas"}
_RENAMED_PIECES = {"_split_residual": "split_residual", "_direction": "direction"}


def _value(node: ast.expr) -> Any:
    """A literal, which may hold inf, NumPy's scalars and arrays, and dataclasses."""
    if isinstance(node, ast.Name):
        return float(node.id)
    if isinstance(node, ast.Call):
        keywords = {word.arg: _value(word.value) for word in node.keywords}
        if "shape" in keywords:  # a long array, with "..." for its middle
            first, *_, last = _value(node.args[0])
            return [first] * (keywords["shape"][0] - 1) + [last]
        if (kind := ast.unparse(node.func)) in _SHORT_FLOATS:
            return float(np.array(_value(node.args[0]), kind.removeprefix("np.")))
        return _value(node.args[0]) if node.args else keywords
    if isinstance(node, ast.Dict):
        return {_value(k): _value(v) for k, v in zip(node.keys, node.values, strict=True) if k}
    if isinstance(node, ast.List | ast.Tuple):
        return [_value(item) for item in node.elts]
    if isinstance(node, ast.Attribute):  # np.True_ and np.False_
        return node.attr == "True_"
    return ast.literal_eval(node)


def _parsed(text: str) -> Any:
    return _value(ast.parse(text, mode="eval").body)


def _kernel(old: dict[str, Any]) -> Identity:
    given = {name: value for name, value in old.items() if value is not None}
    return {"type": "matern" if "nu" in old else "se", **given}


def _printed_ends(low: float, high: float) -> Identity:
    """NumPy printed eight decimal places, and with an exponent if a value was below 1e-4."""
    rounding = 0.51e-8 if low >= 1e-4 else 0.0
    return near([low, high], max(1e-7, rounding / high))


def _task(call: list[Any], is_command: bool) -> Identity:
    task, *arguments = call
    if task == "invert":
        task, *arguments = "inverse_diagonal" if arguments[0] else "inverse", *arguments[1:]
    if task == "sample":
        is_fresh = arguments[1] is (None if is_command else True)
        seed = None if is_fresh else arguments[1]
        return {"task": task, "count": arguments[0], "seed of the draws": seed}
    return {"task": task, "probes": arguments[0] if task == "inverse_diagonal" else None}


def fingerprint(old: Identity) -> Identity:
    return old | ({"values": near(old["values"])} if "values" in old else {})


def identity(written: dict[str, str]) -> Identity:
    new = {name: _parsed(text) for name, text in written.items()}
    if "matrix" in new:
        is_command = "command" in new
        new |= _task(new.pop("command" if is_command else "call"), is_command)
        new["matrix"] = fingerprint(new["matrix"])
    elif "grid" in new:
        name, values, base = new["grid"].values()
        ends = _printed_ends(values[0], values[-1])
        new |= {"task": "mcmc", "kernel": _kernel(base)}
        new["grid"] = {"name": name, "count": len(values), "ends": ends}
    else:
        lonlat = new.pop("inputs")["lonlat"]
        new |= {"task": "fit", "kernel": _kernel(new["kernel"]), "lonlat": bool(lonlat)}
    return run_identity(**{k: v for k, v in new.items() if v != _DEFAULTS.get(k)})


class NumberedStages:
    """Finds each stage's file by counting, as long as the run goes the way that it went then."""

    def __init__(self) -> None:
        self._counts: Counter[str] = Counter()
        self._diverged: set[str] = set()

    def next_name(self, scope: str, kind: str, details: tuple[Any, ...]) -> str:
        name = scope + _STAGE_NAMES.get(kind, kind).format(*details)
        self._counts[name] += 1
        return f"{name}{self._counts[name]}"

    def migrated(self, header: dict[str, Any], kind: str, size: int | None) -> Identity | None:
        """A stage's manifest as of today, or None if it is of other work. `size` is the rank or
        the width that it had to be about."""
        about = _parsed(header["about"])
        if kind in self._diverged or (about[-1] if isinstance(about, list) else about) != size:
            self._diverged.add(kind)
            return None
        state = {_RENAMED_STATE.get(key, key): value for key, value in header["state"].items()}
        pieces = [p | {"key": _RENAMED_PIECES.get(p["key"], p["key"])} for p in header["pieces"]]
        return {"state": state, "pieces": pieces}
