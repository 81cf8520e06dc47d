"""What every command does around its own work: its processes, warnings, costs and checkpoint."""

import sys
import time
import warnings
from collections.abc import Callable, Sequence
from typing import Any

from srinv_mpi.base import format_bytes
from srinv_mpi.base.costs import peak_memory_bytes
from srinv_mpi.base.version import VERSION
from srinv_mpi.files.atomic import written_from
from srinv_mpi.files.store.checkpoint import Checkpoint
from srinv_mpi.files.version import FileVersion
from srinv_mpi.parallel import ProcessGroup
from srinv_mpi.parallel.backend import backend_name
from srinv_mpi.reporting.report import Report

_TRAFFIC = ("bytes_sent", "messages")
_COUNTERS = ("passes", *_TRAFFIC, "io_bytes_sent", "io_messages")


class Run:
    """Collective to make. Public objects take `shared` as arguments, and so count as its work."""

    def __init__(
        self,
        threads: int | None,
        memory: str | None,
        progress: bool,
        checkpoint: str | None,
        checkpoint_every: float | None,
    ) -> None:
        self._start, self._has_budget = time.perf_counter(), memory is not None
        self.group = ProcessGroup(threads=threads, memory=memory, progress=progress)
        self._checkpoint = Checkpoint(self.group, checkpoint, checkpoint_every)
        self.shared: dict[str, Any] = {"comm": self.group, "checkpoint": self._checkpoint}
        self._warnings: list[str] = []

    def report_of(self, work: Callable[[], Report], inputs: Sequence[str] = ()) -> Report:
        """Collective: the keys that `work` gives, and those that all reports have. The checkpoint
        outlasts the work, so that a failure to write the output loses nothing. The run is refused
        if one of the files `inputs` changes meanwhile."""
        with warnings.catch_warnings(), self.group.call():
            warnings.simplefilter("always", UserWarning)
            warnings.showwarning = self._show_warning
            backend = backend_name(self.group)
            version = FileVersion(*inputs if self.group.is_root else ())
            with self._checkpoint.held(), written_from(version), version.blamed():
                own = work()
                with self.group.costs.phase("read"):
                    self.group.on_root(version.check)
            costs = {key: value for key, value in self._costs(backend).items() if key not in own}
        return {"status": 0, "version": VERSION, **own, "warnings": self._warnings, **costs}

    def _show_warning(self, message: Warning | str, *_: Any, **__: Any) -> None:
        if self.group.is_root and str(message) not in self._warnings:
            self._warnings.append(str(message))
            print(f"srinv: warning: {message}", file=sys.stderr, flush=True)

    def _costs(self, backend: str) -> Report:
        """Each is the maximum over the processes."""
        group, costs = self.group, self.group.costs
        seconds = group.max_by_name({**costs.seconds, "total": time.perf_counter() - self._start})

        def so_far() -> dict[str, int]:
            counts = {name: getattr(costs, name) for name in _COUNTERS}
            counts |= {f"all_{key}": counts[key] + counts[f"io_{key}"] for key in _TRAFFIC}
            return counts | {"threads": group.threads, "peak_memory_bytes": peak_memory_bytes()}

        # The reduction of the counts is among them.
        group.expect_max(8 * len(so_far()))
        counts = group.max_by_name(so_far())
        if self._has_budget and (peak := counts["peak_memory_bytes"]) > group.memory:
            group.warn(f"the run peaked at {format_bytes(peak)} for each process, above --memory")
        placement = {"processes": group.size, "nodes": group.nodes, "backend": backend}
        return {**counts, **placement, "seconds": seconds}
