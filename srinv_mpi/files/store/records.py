"""Values as JSON records with a type tag, and their arrays as datasets. No pickle."""

import math
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from srinv_mpi.base import InputError


@dataclass(frozen=True)
class RecordType:
    """The tag and the fields are the format. The class may change, as long as these two functions
    still lead to it and from it."""

    tag: str
    kind: type
    to_fields: Callable[[Any], Mapping[str, Any]]
    from_fields: Callable[[dict[str, Any]], Any]

    @classmethod
    def of_attributes(cls, tag: str, kind: type, names: str) -> "RecordType":
        def to_fields(value: Any) -> dict[str, Any]:
            return {name: getattr(value, name) for name in names.split()}

        return cls(tag, kind, to_fields, lambda stored: kind(**stored))


class Schema:
    def __init__(self, *types: RecordType) -> None:
        self._types = {each.tag: each for each in types}

    def encode(self, value: Any, arrays: dict[str, Any]) -> Any:
        """`arrays` gains those that the result names."""
        if isinstance(value, np.ndarray):
            known = (name for name, array in arrays.items() if array is value)
            name = next(known, f"array{len(arrays)}")
            arrays[name] = value
            return {"array": name}
        for each in self._types.values():
            if isinstance(value, each.kind):
                fields = self.encode(dict(each.to_fields(value)), arrays)["mapping"]
                return {"record": each.tag, "fields": fields}
        if isinstance(value, dict):
            return {"mapping": {key: self.encode(item, arrays) for key, item in value.items()}}
        if isinstance(value, list | tuple):
            return [self.encode(item, arrays) for item in value]
        if isinstance(value, float) and not math.isfinite(value):
            return {"float": repr(float(value))}
        if value is not None and not isinstance(value, str | int | float | np.generic):
            raise InputError(f"a file holds numbers and text, not {value!r}: use pickle instead")
        return value

    def decode(self, value: Any, arrays: Any) -> Any:
        if isinstance(value, list):
            return [self.decode(item, arrays) for item in value]
        if not isinstance(value, dict):
            return value
        if "array" in value:
            return arrays[value["array"]][()]
        if "float" in value:
            return float(value["float"])
        stored = value["fields" if "record" in value else "mapping"]
        parts = {key: self.decode(item, arrays) for key, item in stored.items()}
        return self._types[value["record"]].from_fields(parts) if "record" in value else parts
