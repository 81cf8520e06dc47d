"""Copies of an immutable kernel with some of its fields changed."""

import copy
from dataclasses import replace
from typing import Any


def changed(kernel: Any, **values: Any) -> Any:
    """A copy with these fields, whether or not its class has a constructor of its own."""
    constructor = next(kind for kind in type(kernel).__mro__ if "__init__" in vars(kind))
    if "__dataclass_fields__" in vars(constructor):
        bound = {
            name: value
            for name, value in getattr(kernel, "__dict__", {}).items()
            if name == "_columns"
        }
        return filled(replace(kernel, **values), bound) if bound else replace(kernel, **values)
    return filled(copy.copy(kernel), values)


def filled(kernel: Any, values: dict[str, Any]) -> Any:
    """Sets these fields of a new kernel, and has it check them."""
    for name, value in values.items():
        object.__setattr__(kernel, name, value)
    kernel.__post_init__()
    return kernel
