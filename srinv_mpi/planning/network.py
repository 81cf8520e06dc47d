"""The network, as a time for each message and a rate for its bytes."""

import re
import time
from dataclasses import dataclass

import numpy as np

from srinv_mpi.base import InputError, positive
from srinv_mpi.inverse.costs.messages import Traffic
from srinv_mpi.parallel import ProcessGroup

# Typical of InfiniBand, from Python, for one of several processes on a node.
LATENCY, BANDWIDTH = 1e-5, 2e9
_LONG_BYTES = 2**22
_ROUNDS = {8: 100, _LONG_BYTES: 6}  # for messages of each size
_UNITS = {
    "latency": {"": 1.0, "s": 1.0, "ms": 1e-3, "us": 1e-6, "µs": 1e-6, "ns": 1e-9},
    "bandwidth": {"": 1.0}
    | {
        f"{prefix}{rest}": 1e3**power
        for power, prefix in enumerate("KMGT", 1)
        for rest in ("", "B/s")
    },
}
_EXAMPLES = {"latency": "seconds, or like 5us", "bandwidth": "bytes in a second, or like 10GB/s"}


def _figure(given: float | str, name: str) -> float:
    if isinstance(given, str):
        match = re.fullmatch(r"\s*(\d*\.?\d+(?:[eE][-+]?\d+)?)\s*(\S*)\s*", given)
        if not match or match[2] not in _UNITS[name]:
            raise InputError(f"cannot read {given!r} as a {name}: give {_EXAMPLES[name]}")
        given = float(match[1]) * _UNITS[name][match[2]]
    return positive(given, name, or_zero=name == "latency")


@dataclass(frozen=True)
class Network:
    latency: float = LATENCY  # seconds
    bandwidth: float = BANDWIDTH  # bytes in a second

    @classmethod
    def of(
        cls, group: ProcessGroup, latency: float | str | None, bandwidth: float | str | None
    ) -> "Network":
        """Collective. What is not given is measured on several nodes, and is otherwise typical."""
        with group.together():
            named = {"latency": latency, "bandwidth": bandwidth}.items()
            given = {name: _figure(value, name) for name, value in named if value is not None}
        found = measured(group) if group.nodes > 1 and len(given) < len(named) else cls()
        return cls(**vars(found) | given)

    def seconds(self, traffic: Traffic) -> float:
        return traffic.messages * self.latency + traffic.bytes_sent / self.bandwidth

    def as_flags(self) -> str:
        return f"--latency {1e6 * self.latency:.3g}us --bandwidth {self.bandwidth / 1e9:.3g}GB/s"


def measured(group: ProcessGroup) -> Network:
    """Collective, on several processes. Each trades messages with the one half-way round, all at
    once, so that those of a node share its link as they do in a run."""
    taken = []
    for size, rounds in _ROUNDS.items():
        message, times = np.zeros(size // 8), []
        for _ in range(rounds):
            start = time.perf_counter()
            group.shift(message, group.size // 2, len(message))
            times.append(time.perf_counter() - start)
        taken.append(np.median(times))
    short, long = group.max(taken).tolist()
    return Network(short, _LONG_BYTES / max(long - short, long / 10))
