"""Values as a kernel's expression writes them."""

import keyword
from typing import Any

from srinv_mpi.kernels.parameters import Free


def spelt(value: Any) -> str:
    if isinstance(value, bool):
        return str(value).lower()
    if isinstance(value, str):
        is_bare = value.isascii() and value.isidentifier() and not keyword.iskeyword(value)
        return value if is_bare else repr(value)
    if isinstance(value, tuple):
        return f"[{', '.join(map(spelt, value))}]"
    if isinstance(value, Free):
        ends = {"low": value.low, "high": value.high}
        named = [f"{name}={spelt(end)}" for name, end in ends.items() if end is not None]
        listed = list(map(spelt, ends.values())) if len(named) == 2 else named
        return f"free({', '.join([spelt(value.start), *listed])})"
    return repr(value).removesuffix(".0")
