"""What a run, or a matrix, is: plain data to store beside its work, and to compare before reuse."""

import json
from collections.abc import Collection, Iterable
from dataclasses import fields
from typing import Any

Identity = dict[str, Any]

# Options that may change between a run and its resumption. Every other one is in its identity.
TOLERANCES = ("tol", "logdet_tol", "rank_tol", "refine")  # saved work serves any
RESOURCES = ("comm", "threads", "memory", "progress", "checkpoint", "checkpoint_every")
FORMS = ("return_info", "in_blocks", "per_column", "return_chi2")  # of the result
HARMLESS = frozenset((*TOLERANCES, *RESOURCES, *FORMS))


def run_identity(task: str, *options: Any, **inputs: Any) -> Identity:
    """`options` are dataclasses. A field at its default is left out, and so is an input of None,
    so that a release which adds one still knows the runs of earlier ones."""
    values = ((field, getattr(each, field.name)) for each in options for field in fields(each))
    chosen = {field.name: value for field, value in values if value != field.default}
    named = {"task": task, **chosen, **inputs}
    return plain({k: v for k, v in named.items() if v is not None and k not in HARMLESS})


def near(values: Iterable[float], tolerance: float = 1e-11) -> Identity:
    """Numbers that rounding may move, each by `tolerance` times the largest."""
    return {"near": [float(value) for value in values], "tolerance": tolerance}


def plain(value: Any) -> Any:
    """As it will come back from JSON."""

    def convert(item: Any) -> Any:
        if hasattr(item, "to_record"):
            return item.to_record()
        if hasattr(item, "tolist"):
            return item.tolist()
        return getattr(item, "__qualname__", type(item).__qualname__)  # a repr may hold an address

    return json.loads(json.dumps(value, default=convert))


def differences(saved: Identity, current: Identity, unrecorded: Collection[str] = ()) -> list[str]:
    """The names under which they differ. An earlier format may lack those in `unrecorded`."""

    def agree(old: Any, new: Any) -> bool:
        if not isinstance(old, dict) or not isinstance(new, dict):
            return bool(old == new)
        if "near" not in old or "near" not in new:
            return not differences(old, new, unrecorded)
        allowed = old["tolerance"] * max(map(abs, old["near"]), default=0)
        pairs = zip(old["near"], new["near"], strict=False)
        return len(old["near"]) == len(new["near"]) and all(abs(a - b) <= allowed for a, b in pairs)

    names = [name for name in saved | current if name in saved or name not in unrecorded]
    return [name for name in names if not agree(saved.get(name), current.get(name))]
