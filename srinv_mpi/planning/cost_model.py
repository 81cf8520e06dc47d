"""A model of the time of each way to an answer, for projecting beyond what was measured."""

import math
from dataclasses import dataclass
from typing import Any

from srinv_mpi.base.choices import DENSE, DIRECT, FAST, SKETCH
from srinv_mpi.inverse.costs.direct import critical_flops, dense_traffic
from srinv_mpi.inverse.costs.factor import factor_traffic, phase_operations
from srinv_mpi.inverse.costs.iteration import IterationCosts
from srinv_mpi.inverse.costs.messages import Traffic, TrafficModel
from srinv_mpi.planning.network import Network

Record = dict[str, Any]
FACTOR_PHASES = ("sketch", "core", "tsqr")
MODELLED_PHASES = (*FACTOR_PHASES, "solve")  # the last is all the rest
SKELETON_LEVELS = 4  # about as many processes share the set-up of a fast product
NEIGHBOURS, PER_NODE = 30, 32
_NEIGHBOUR_PASSES = 8  # finding and factoring the neighbours takes as long as these fast passes
_SET_UP_ROWS = 2e5  # and the skeletons, as one fast pass over these


def operations(record: Record) -> dict[str, float]:
    """Of the busiest process in each phase, up to a constant for the phase."""
    n, processes, way = record["n"], record["processes"], record["way"]
    if way == DENSE:
        flops = n**3 / 3 / processes + critical_flops(n, processes)
        return dict.fromkeys(MODELLED_PHASES, flops)
    counts = phase_operations(n, record["rank"], processes, record["sketch"], record["tree"])
    rows, passes = math.ceil(n / processes), record["passes"]
    solving = {
        SKETCH: 1.0,
        DIRECT: passes * rows * n,
        FAST: (passes + _NEIGHBOUR_PASSES) * rows + _SET_UP_ROWS / min(processes, SKELETON_LEVELS),
    }
    return dict(zip(MODELLED_PHASES, [*counts, solving[way]], strict=True))


def traffic(record: Record) -> Traffic:
    """Of a run of `scaling.measure`."""
    way, rank, processes = record["way"], record["rank"], record["processes"]
    model = TrafficModel(
        record["n"], 2, processes, record.get("nodes") or -(-processes // PER_NODE)
    )
    if way == DENSE:
        return dense_traffic(model, 1, 1, 1)
    found = factor_traffic(model, record["sketch"], rank)
    if way == SKETCH:
        return found
    # At the projected sizes the factor leaves most of the trace, so the neighbours work alone.
    held = record.get("held_rank", 0)
    iteration = IterationCosts(rank, held, NEIGHBOURS, record["passes"], 1, way == FAST, False)
    return found + iteration.traffic(model)


@dataclass(frozen=True)
class CostModel:
    """Seconds for one operation of each phase, for one way and sketch."""

    rates: dict[str, float]
    network: Network

    @classmethod
    def calibrated(cls, runs: list[Record], network: Network) -> "CostModel":
        """From the one run that does most work on the fewest processes, so that the others
        test it."""
        run = max(runs, key=lambda run: (-run["processes"], run["n"]))
        counts = operations(run)
        return cls({phase: run[f"{phase}_seconds"] / counts[phase] for phase in counts}, network)

    def predict(self, record: Record) -> Record:
        sent, counts = traffic(record), operations(record)
        # The root of a flat tree takes in a block from every process, twice.
        is_flat = record["tree"] == "flat" and record["way"] != DENSE
        received = 2.0 * is_flat * (record["processes"] - 1) * Traffic(2, 8 * record["rank"] ** 2)
        phases = {f"model_{phase}_seconds": self.rates[phase] * counts[phase] for phase in counts}
        phases["model_network_seconds"] = self.network.seconds(sent + received)
        found = {"model_messages": round(sent.messages), "model_bytes_sent": round(sent.bytes_sent)}
        return found | phases | {"model_seconds": sum(phases.values())}
