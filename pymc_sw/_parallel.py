"""Independent pieces of work, run here or on an executor."""

import threading
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, as_completed
from typing import Any, TypeVar

import cloudpickle
from rich.progress import track
from threadpoolctl import threadpool_limits

T = TypeVar("T")
# PyTensor's compiler and the BLAS thread limit are global, so tasks in one process take turns.
_ONE_AT_A_TIME = threading.Lock()


def run_all(
    function: Callable[[Any], T],
    tasks: Iterable[Any],
    executor: Executor | None = None,
    progressbar: bool = False,
    description: str = "",
) -> list[T]:
    """``[function(task) for task in tasks]``, with the same numbers wherever the tasks run.

    Each task uses one BLAS thread, because rounding depends on the thread count. A task that goes to an
    executor is pickled on its own, so no two share mutable state, even on threads.
    """
    tasks = list(tasks)
    if executor is None:
        with threadpool_limits(1):
            return [function(task) for task in track(tasks, description, disable=not progressbar)]
    if not callable(getattr(executor, "submit", None)):
        raise TypeError(f"executor must be a concurrent.futures.Executor, not {type(executor).__name__}.")
    if hasattr(executor, "get_executor"):
        raise TypeError("executor is a Dask client; pass client.get_executor().")
    futures = [executor.submit(_run, cloudpickle.dumps((function, task))) for task in tasks]
    try:
        for future in track(as_completed(futures), description, len(futures), disable=not progressbar):
            future.result()
    except BaseException:
        for future in futures:
            future.cancel()
        raise
    return [cloudpickle.loads(future.result()) for future in futures]


def _run(payload: bytes) -> bytes:
    with _ONE_AT_A_TIME, threadpool_limits(1):
        function, task = cloudpickle.loads(payload)
        return cloudpickle.dumps(function(task))
