"""The processes that work on one problem, what each may use, and how they fail together."""

import pickle
import sys
import warnings
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, ExitStack, contextmanager
from dataclasses import dataclass, field
from functools import cache
from typing import Any, TypeVar

from srinv_mpi.base import format_bytes, keep_work_blocks, limit_blas, parse_bytes, whole_number
from srinv_mpi.base.costs import Costs
from srinv_mpi.base.errors import InputError, SrinvError, SrinvWarning
from srinv_mpi.base.progress import Progress, Style
from srinv_mpi.base.stopping import stop_requested
from srinv_mpi.parallel import failure, launch, library, resources
from srinv_mpi.parallel.channel import Channel
from srinv_mpi.parallel.grid import ProcessGrid, grid_shape

Result = TypeVar("Result")
_MOST_LIBRARY_BYTES = 200 * 2**20  # what a process holds beyond that is taken to be the user's own


@dataclass(frozen=True)
class _Placement:
    """What is learnt once about a communicator."""

    comm: Any  # a private copy, so that our messages never meet the user's
    node: Any  # its processes on this node
    leaders: Any  # the first process of each node; None on the others
    nodes: int
    cores_on_node: list[frozenset[int]]
    grid: list[Any] = field(default_factory=list)  # its row and its column, once they are needed


def _free_placement(_comm: Any, _key: int, placement: _Placement) -> None:
    live = failure.private_communicators
    live[:] = [comm for comm in live if comm is not placement.comm]
    for comm in (placement.comm, placement.node, placement.leaders, *placement.grid):
        if comm is not None:
            comm.Free()


@cache
def _placement_key() -> int:
    return int(library.load_mpi().Comm.Create_keyval(delete_fn=_free_placement))


def _placement(comm: Any, costs: Costs) -> _Placement:
    if comm is not None and not (hasattr(comm, "Split_type") and comm):
        raise InputError(f"comm must be an mpi4py communicator that holds this process: {comm!r}")
    if comm is None or comm.size == 1:
        # Processes that each work alone on their own problem still share the node.
        return _Placement(None, None, None, 1, [resources.usable_cores()] * launch.local_size())
    placement: _Placement | None = comm.Get_attr(_placement_key())
    if placement is None:
        failure.install_hooks()
        mpi, private = library.load_mpi(), comm.Dup()
        node = private.Split_type(mpi.COMM_TYPE_SHARED, key=private.rank)
        leaders = private.Split(0 if node.rank == 0 else mpi.UNDEFINED, private.rank) or None
        cores = Channel(node, costs).allgather(resources.usable_cores())
        cores += [cores[node.rank]] * (launch.local_size() - node.size)
        nodes = Channel(private, costs).tally(node.rank == 0)
        placement = _Placement(private, node, leaders, nodes, cores)
        comm.Set_attr(_placement_key(), placement)
        failure.private_communicators.append(private)
    return placement


def _portable(error: BaseException, process: int) -> BaseException:
    """`error` as the other processes will raise it."""
    if isinstance(error, SrinvError):
        return error
    try:
        copy: BaseException = pickle.loads(pickle.dumps(error))
    except Exception:
        copy = RuntimeError(f"{type(error).__name__}: {error}")
    copy.add_note(f"raised on process {process}")
    return copy


class ProcessGroup(Channel):
    """Making one is collective. `threads` and `memory` are per process."""

    def __init__(
        self,
        comm: Any = None,
        *,
        threads: int | None = None,
        memory: int | str | None = None,
        progress: bool = False,
    ) -> None:
        keep_work_blocks()
        costs = Costs()
        placement = _placement(library.default_communicator() if comm is None else comm, costs)
        super().__init__(placement.comm, costs)
        self.nodes, self._grid = placement.nodes, placement.grid
        self.node = Channel(placement.node, self.costs)
        self.leaders = Channel(placement.leaders, self.costs)
        self._depth = 0
        self._last_shared: BaseException = SrinvError()
        self.set_resources(threads, memory, placement.cores_on_node)
        self._style: Style = "off"
        if progress and self.is_root:
            self._style = "bar" if launch.stderr_is_terminal() else "lines"

    @classmethod
    def of(cls, comm: Any, **resources: Any) -> "ProcessGroup":
        """A command passes its own group as `comm`, so that all its calls count costs together."""
        return comm if isinstance(comm, ProcessGroup) else cls(comm, **resources)

    def set_resources(
        self, threads: int | None, memory: int | str | None, cores_on_node: list[frozenset[int]]
    ) -> None:
        """Collective. What is None becomes our share among the node's processes."""
        self.cores_on_node = cores_on_node
        with self.together():
            if threads is None:
                threads = resources.default_threads(cores_on_node)
            self.threads = whole_number(threads, "threads")
            total, source = resources.node_memory()
            budget = total // len(cores_on_node) if memory is None else parse_bytes(memory)
            allowed = budget, source if memory is None else "the memory option"
            budget, source = min(allowed, resources.fit_address_space(self.threads) or allowed)
        self.memory, self._memory_source = -int(self.max(-budget)), source

    def grid(self) -> ProcessGrid:
        """Collective: these processes as the rows and columns of a grid."""
        if self.size > 1 and not self._grid:
            row, column = divmod(self.index, grid_shape(self.size)[1])
            self._grid += [self.comm.Split(row, column), self.comm.Split(column, row)]
        return ProcessGrid(*(Channel(comm, self.costs) for comm in self._grid or (None, None)))

    @property
    def is_oversubscribed(self) -> bool:
        return self.threads * len(self.cores_on_node) > len(frozenset().union(*self.cores_on_node))

    @contextmanager
    def call(self) -> Iterator[None]:
        """Collective: wraps a public call. It limits BLAS to our threads, and notices a process
        that has left."""
        if self._depth:
            yield
            return
        self._agree(None)
        self._depth += 1
        try:
            with limit_blas(self.threads):
                yield
        finally:
            self._depth -= 1

    @contextmanager
    def together(self) -> Iterator[None]:
        """Collective, around work that sends no messages: if one process raises, all do."""
        try:
            with stop_requested.local_work():
                yield
        except (Exception, SystemExit) as error:
            self._agree(error)
        else:
            self._agree(None)

    @contextmanager
    def in_steps(self) -> Iterator[Callable[[Callable[[], object]], None]]:
        """Collective: like `together`, for pieces of local work with messages between them. Pass
        each to the result. After a failure they are skipped, and all raise at the end."""
        errors: list[BaseException] = []

        def attempt(work: Callable[[], object]) -> None:
            try:
                with stop_requested.local_work():
                    if not errors:
                        work()
            except (Exception, SystemExit) as error:
                errors.append(error)

        yield attempt
        self._agree(errors[0] if errors else None)

    def decide(self, work: Callable[[], Result]) -> Result:
        """Collective: the root does `work`, and all get its result or its failure.

        Different processors round differently, so whatever steers the run is computed once."""
        result: Result = self.broadcast(self.on_root(work))
        return result

    def on_root(self, work: Callable[[], Result]) -> Result | None:
        """Collective: like `decide`, but the result stays on the root."""
        with self.together():
            return work() if self.is_root else None

    @contextmanager
    def open_on_root(self, opener: Callable[[], AbstractContextManager[Any]]) -> Iterator[Any]:
        """Collective: a context, such as an output file, that only the root enters.

        The others get None. Use it within `on_root`, so that all learn of a failure."""
        with ExitStack() as stack:
            resource = self.on_root(lambda: stack.enter_context(opener()))
            try:
                yield resource
            except Exception as error:
                if error is not self._last_shared:
                    raise
                with self.together(), stack:  # the context may put the failure in better words
                    raise
            self.on_root(stack.close)

    def _agree(self, error: BaseException | None) -> None:
        first = failure.FINE if error is None else self.index
        if self.size > 1:
            self.count_collective(8)
            request, least, _said = failure.meet(self.comm, first)
            request.Wait()
            first = int(least[0])
        if first < 0:
            failure.private_communicators.clear()
            raise SrinvError(f"process {first - failure.LEAVING} ended while the others went on")
        if first == failure.FINE:
            return
        if error is not None and first == self.index:
            self.broadcast(_portable(error, first) if self.size > 1 else None, first)
            self._last_shared = error
        else:
            self._last_shared = self.broadcast(None, first)
        raise self._last_shared

    def require_same(self, value: Any, what: str) -> None:
        """Collective: refuse arguments that differ between processes."""
        reference = self.broadcast(value)
        with self.together():
            if value != reference:
                raise InputError(
                    f"{what} must be the same on every process, but process {self.index} differs "
                    "from process 0; wrap rows that are already distributed in RowBlocks"
                )

    def require_memory(
        self, needed: float, what: str, cure: str = "lower the rank", spreads: bool = True
    ) -> None:
        """Refuse work that cannot fit. Every process must pass the same figure. `spreads` says
        whether more processes would each need less."""
        if needed > self.memory:
            raise InputError(
                f"{what} needs {format_bytes(needed)} of memory per process on {self.size} "
                f"process(es), but each has {format_bytes(self.memory)} ({self._memory_source}): "
                f"{cure}, or {'use more nodes' if spreads else 'give each process more memory'}"
            )

    def require_spare(self, needed: float, what: str, cure: str, spreads: bool = True) -> None:
        """Collective: the same, beside the interpreter and its libraries."""
        resident = int(self.max(min(resources.resident_bytes(), _MOST_LIBRARY_BYTES)))
        self.require_memory(resident + needed, what, cure, spreads)

    def warn(self, message: str) -> None:
        """Warn once, not once per process."""
        if self.is_root:
            warnings.warn(message, SrinvWarning, stacklevel=2)

    def note(self, message: str) -> None:
        """A line among the progress reports."""
        if self._style != "off":
            print(f"srinv: {message}", file=sys.stderr, flush=True)

    def progress(self, label: str) -> Progress:
        return Progress(label, self._style)
