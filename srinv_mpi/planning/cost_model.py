"""A model of one factorisation's traffic and time, for projecting beyond what was measured."""

import math
from dataclasses import dataclass
from typing import Any

from srinv_mpi.base.choices import DENSE_SKETCHES, PIVOTED, UNIFORM

Record = dict[str, Any]
MODELLED_PHASES = ("sketch", "core", "tsqr")
# The network that projections assume.
LATENCY_SECONDS, BYTES_PER_SECOND = 2e-6, 10e9
_PIVOTS_PER_ROUND, _PROPOSALS = 64, 192


def _merges(processes: int, tree: str) -> int:
    """On the longest path."""
    return processes - 1 if tree == "flat" else (processes - 1).bit_length()


def bytes_sent(rank: int, processes: int, sketch: str) -> int:
    """By the busiest process. It does not depend on n."""
    levels = (processes - 1).bit_length()
    # At each level the butterfly sends a block, and the other trees broadcast their result.
    if sketch == PIVOTED:  # one reduction and the triangle; the proposals' rows in each round
        proposals = (
            math.ceil(rank / _PIVOTS_PER_ROUND) * _PROPOSALS * (rank // 2 + _PIVOTS_PER_ROUND)
        )
        return 8 * levels * (2 * rank**2 + proposals)
    return 8 * levels * 3 * rank**2  # the core, its triangle, and R


def operations(n: int, rank: int, processes: int, sketch: str, tree: str) -> dict[str, float]:
    """Of the busiest process in each phase, up to a constant for the phase."""
    rows, merges = math.ceil(n / processes), _merges(processes, tree)
    if sketch == PIVOTED:
        return {"sketch": rows * rank**2, "core": 1.0, "tsqr": rows * rank**2 + rank**3 / 3}
    entries = rows * (rank if sketch == UNIFORM else n)
    return {
        "sketch": entries * (rank if sketch in DENSE_SKETCHES else 1),
        # Every process also transforms `rank` rows of length n for the core.
        "core": rows * rank**2
        + 100 * n * rank * (sketch not in (*DENSE_SKETCHES, UNIFORM))
        + 8 * rank**3,
        "tsqr": 2 * rows * rank**2 + merges * rank**3,
    }


def _shape(record: Record) -> tuple[int, int, int, str, str]:
    return record["n"], record["rank"], record["processes"], record["sketch"], record["tree"]


@dataclass(frozen=True)
class CostModel:
    """Seconds for one operation of each phase, for one sketch."""

    rates: dict[str, float]

    @classmethod
    def calibrated(cls, runs: list[Record]) -> "CostModel":
        """From the one run that does most work on the fewest processes, so that the others
        test it."""
        run = max(runs, key=lambda run: (-run["processes"], run["n"]))
        counts = operations(*_shape(run))
        return cls({phase: run[f"{phase}_seconds"] / counts[phase] for phase in MODELLED_PHASES})

    def predict(self, record: Record) -> Record:
        _, rank, processes, sketch, tree = shape = _shape(record)
        sent, counts = bytes_sent(rank, processes, sketch), operations(*shape)
        received = sent if tree != "flat" else sent + 16 * processes * rank**2
        network = received / BYTES_PER_SECOND + 20 * _merges(processes, tree) * LATENCY_SECONDS
        phases = {f"model_{p}_seconds": self.rates[p] * counts[p] for p in MODELLED_PHASES}
        return {"model_bytes_sent": sent, **phases, "model_seconds": sum(phases.values()) + network}
