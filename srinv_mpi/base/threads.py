"""Spreading calls that release the GIL over a process's spare cores."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any, TypeVar

from srinv_mpi.base.stopping import stop_requested

Task = TypeVar("Task")
Result = TypeVar("Result")


def map_threads(
    work: Callable[[Task], Result], tasks: Iterable[Task], threads: int
) -> list[Result]:
    def checked(task: Task) -> Result:
        stop_requested.check()
        return work(task)

    tasks = list(tasks)
    if min(threads, len(tasks)) <= 1:
        return [checked(task) for task in tasks]
    with ThreadPoolExecutor(min(threads, len(tasks))) as pool:
        return list(pool.map(checked, tasks))


def shares(count: int, threads: int, least: int = 32) -> list[slice]:
    """range(count) in at most `threads` slices, each but the last a multiple of `least` long."""
    size = max(1, -(-count // (threads * least))) * least
    return [slice(first, min(first + size, count)) for first in range(0, count, size)]


@cache
def _blas_controller() -> Any:
    import scipy.linalg  # noqa: F401  (its BLAS must be loaded to be found)
    from threadpoolctl import ThreadpoolController

    return ThreadpoolController().select(user_api="blas")


def limit_blas(threads: int) -> AbstractContextManager[Any]:
    if all(library.num_threads == threads for library in _blas_controller().lib_controllers):
        return nullcontext()
    limit: AbstractContextManager[Any] = _blas_controller().limit(limits=threads, user_api="blas")
    return limit
