"""What nearby systems share, and how near they must be for that."""

import math
from dataclasses import dataclass, field
from weakref import WeakSet

import numpy as np

from srinv_mpi.base import Array
from srinv_mpi.inverse.choice import memory
from srinv_mpi.inverse.choice.solver import Choice
from srinv_mpi.inverse.costs.direct import DirectCosts
from srinv_mpi.inverse.prepared import PreparedMatrix
from srinv_mpi.inverse.solvers.dispatch import Dispatcher
from srinv_mpi.inverse.structure import Structure
from srinv_mpi.matrices.contract import RowMatrix
from srinv_mpi.parallel import ProcessGroup

# A structure serves while each length is within the first factor of where it was chosen, and each
# variance over the noise within the second. Beyond them, another rank is often much quicker.
_LENGTH_REACH, _VARIANCE_REACH = 1.5, 4.0
_IDLE_VARIANCE = 1e-3  # of the noise: a smaller term has no bearing on any choice
_CLOSE = 0.25  # of the reach: so close to its parent, a system always shares its structure
# The factorisations that a loop tends to hold: its first, best, last and next. Where so many do not
# fit, each new one takes the place of the others, which are made again if they are needed.
_HELD_TOGETHER = 4


@dataclass
class Origin:
    """The values at which a structure is chosen. `unused` is K and the noise there, for as long as
    nothing has been chosen."""

    structure: Structure
    place: Array
    unused: tuple[PreparedMatrix, float | Array] | None


@dataclass
class Lineage:
    """What all the systems that descend from one have in common."""

    latest: Origin | None = None
    fallback: Choice | None = None  # an iteration that failed for one would fail for the next
    dispatchers: WeakSet[Dispatcher] = field(default_factory=WeakSet)

    def admit(self, dispatcher: Dispatcher) -> None:
        """Counts one more member, which may then take the room of the others."""
        self.dispatchers.add(dispatcher)
        dispatcher.make_room = self._make_room

    def origin_for(self, group: ProcessGroup, ours: Origin, place: Array) -> Origin | None:
        """Collective: one that is near enough, for a child of the system whose origin is `ours`.
        Staying with the latest one keeps an optimiser from crossing back and forth."""

        def is_within(origin: Origin, reach: float) -> bool:
            is_alike = origin.place.shape == place.shape
            return is_alike and np.abs(origin.place - place).max(initial=0) <= reach

        latest = self.latest or ours
        candidates = [(ours, _CLOSE), (latest, 1.0), (ours, 1.0)]
        are_near = group.broadcast([is_within(*each) for each in candidates])
        return candidates[are_near.index(True)][0] if any(are_near) else None

    def _make_room(self, costs: DirectCosts) -> None:
        """A loop would otherwise hold the first factorisation beside each later one."""
        if not memory.fit_together(costs, _HELD_TOGETHER):
            for each in self.dispatchers:
                each.drop_factorisation()


def place_of(matrix: RowMatrix, noise: float | Array) -> Array:
    """Collective: these values as a point, in units of how far a structure reaches."""
    lengths, variances = matrix.values()
    noises = np.broadcast_to(noise, matrix.layout.count) / matrix.scale + 1e-12
    typical = math.exp(float(matrix.group.sum(np.log(noises).sum())) / matrix.n)
    ratios = np.log(variances / matrix.scale / typical + _IDLE_VARIANCE)
    return np.append(np.log(lengths) / math.log(_LENGTH_REACH), ratios / math.log(_VARIANCE_REACH))
