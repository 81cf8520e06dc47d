"""Growing a pivoted factor, with progress and checkpoints."""

from collections.abc import Callable

import numpy as np

from srinv_mpi.base.arrays import Array
from srinv_mpi.base.errors import InputError
from srinv_mpi.files.checkpoint import Piece
from srinv_mpi.inverse.problem import Problem
from srinv_mpi.sketch.pivoted import Pivoting


class Growth(Pivoting):
    """Collective, like `Pivoting`."""

    def __init__(self, problem: Problem, seed: int, capacity: int, start: Array | None) -> None:
        super().__init__(problem.matrix, seed, capacity, start)
        self._problem = problem

    def extend(self, target: Callable[[], int]) -> None:
        """Grow until the rank reaches `target()`, which is asked again after every block."""
        group, first = self._problem.group, self._problem.layout.mine.start
        stage, saved = self._problem.checkpoint.stage("pivots", about=self.rank), self.rank
        if state := stage.state:
            if state["rank"] > self.capacity:
                raise InputError(
                    f"the checkpoint holds rank {state['rank']}, but the memory now allows only "
                    f"{self.capacity}: resume with as much memory as before"
                )
            stage.fill("columns", (saved, first), self.room(state["rank"] - saved))
            self.rank = saved = state["rank"]
            stage.fill("residual", (0, first), self.residual[None])
            self.rounds, self.is_exhausted = state["rounds"], state["is_exhausted"]
            self.gaps, self.pivots = state["gaps"].tolist(), state["pivots"].tolist()
            group.note(f"resuming the pivoting at rank {self.rank}")

        def save(is_done: bool) -> None:
            nonlocal saved
            state = {"rank": self.rank, "rounds": self.rounds, "is_exhausted": self.is_exhausted}
            arrays = {"gaps": np.array(self.gaps), "pivots": np.array(self.pivots, np.int64)}
            columns = Piece("columns", (saved, first), self.columns[saved:])
            saved = self.rank
            pieces = [columns, Piece("residual", (0, first), self.residual[None])]
            stage.save({**state, **arrays, "is_done": is_done}, pieces, keep=["columns"])

        if state and state["is_done"]:
            return
        with group.costs.phase("sketch"), group.progress("pivoting") as progress:
            while not self.is_exhausted and (goal := min(target(), self.capacity)) > self.rank:
                self.grow(goal - self.rank)
                progress.update((self.rank / goal) ** 2, f"rank {self.rank}")
                if stage.is_due():
                    save(is_done=False)
            save(is_done=True)
