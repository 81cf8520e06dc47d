"""Timing contenders on all processes at once."""

import json
import statistics
import time
from collections.abc import Callable
from typing import Any

from mpi4py import MPI

world = MPI.COMM_WORLD


def seconds(work: Callable[[], Any]) -> float:
    world.Barrier()
    start = time.perf_counter()
    work()
    return float(world.allreduce(time.perf_counter() - start, MPI.MAX))


def in_turn(contenders: dict[str, Callable[[], Any]], rounds: int) -> dict[str, float]:
    """Median seconds. Taking turns lets a change in the machine's speed reach all alike."""
    taken: dict[str, list[float]] = {name: [] for name in contenders}
    for _ in range(rounds):
        for name, work in contenders.items():
            taken[name].append(seconds(work))
    return {name: statistics.median(values) for name, values in taken.items()}


def report(**results: Any) -> None:
    if world.rank == 0:
        print(json.dumps(results))
