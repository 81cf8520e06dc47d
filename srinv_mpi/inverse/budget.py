"""When an iteration is given up: for a factorisation that would be quicker, or as stalled."""

import math
from dataclasses import dataclass

from srinv_mpi.base import SrinvError

MAX_STEPS = 3000
# Shares of the budget. Once the first is spent, the rate of convergence is known well enough to
# give up if the second is still ahead. Once all is spent, only the third may be: it is nearly done.
_EARLY_SHARE, _FAR_SHARE, _NEAR_SHARE = 0.3, 1.5, 0.25


class TooSlow(SrinvError):
    """Its message says how the iteration fared. It is for whoever set the budget."""


@dataclass
class Budget:
    """It counts all the iterations on one matrix, and is the same on every process."""

    flops: float = math.inf  # of the factorisation that could take over
    least_steps: int = 12  # of one iteration, before its rate is judged
    stall_steps: int = 1000  # from then on, the latest half of the steps must halve the distance
    is_for_steps_only: bool = False  # and not for a great many probes
    spent: float = 0.0

    def expect_probes(self, flops: float, outlook: str) -> None:
        """Before probes that would take this much work."""
        if not self.is_for_steps_only:
            self._expect(flops, outlook)

    def _expect(self, flops: float, outlook: str) -> None:
        if flops > self.flops:
            raise TooSlow(outlook)

    def charge(self, flops: float, distances: list[float]) -> bool:
        """For one more step. `distances` has the least logarithm of the distance to the goal as of
        each step so far. Gives whether the iteration has stalled."""
        self.spent += flops
        steps = len(distances)
        gain = distances[steps // 2] - distances[-1]
        ahead = flops * distances[-1] * steps / 2 / gain if gain > 0 else math.inf
        is_stalled = steps >= self.stall_steps and gain < math.log(2)
        if is_stalled or steps > MAX_STEPS:
            self._expect(math.inf, f"the iteration had stalled after {steps - 1} passes")
        # It is either far from done with a fair share spent, or not nearly done with all of it.
        if steps > self.least_steps and self.spent > _EARLY_SHARE * self.flops:
            share = _NEAR_SHARE if self.spent > self.flops else _FAR_SHARE
            self._expect(
                ahead / share, f"the iteration was still far from done after {steps - 1} passes"
            )
        return is_stalled
