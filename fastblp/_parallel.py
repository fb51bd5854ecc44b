"""Independent tasks, run in a loop, on a ``concurrent.futures`` executor or on a Dask client."""

import os
from collections.abc import Callable, Iterable
from concurrent.futures import Executor, ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

from fastblp._errors import SpecificationError
from fastblp._progress import Progress

# Each batch for a process pool carries a copy of the function. A few per worker still balance the load.
_BATCHES_PER_WORKER = 4


@dataclass(eq=False)
class Box:
    """Hides its content from Dask, which would look into lists and dicts for tasks of its own."""

    content: Any


def _run_batch(function: Box, batch: Box) -> list[Any]:
    return [function.content(item) for item in batch.content]


def is_dask_client(executor: Any) -> bool:
    """Whether this is a Dask client, found out without importing Dask."""
    return all(hasattr(executor, method) for method in ("submit", "scatter", "gather"))


def check_executor(executor: Any) -> None:
    """Refuse anything that `run_all` could not use."""
    if not (executor is None or isinstance(executor, Executor) or is_dask_client(executor)):
        raise SpecificationError(
            f"executor must be a concurrent.futures.Executor or a Dask client, not {type(executor).__name__}."
        )


def run_all(
    function: Callable[[Any], Any],
    items: Iterable[Any],
    *,
    executor: Any = None,
    progress: bool | None = None,
    label: str,
) -> list[Any]:
    """``[function(item) for item in items]``, wherever the executor runs it.

    The numbers equal a serial run's if each result depends on its item alone: put seeds in the items, and let the
    function copy any state that it changes, since threads share it. For processes, both must pickle.
    """
    check_executor(executor)
    tasks = list(items)
    results: list[Any] = []
    with Progress(label, total=len(tasks), show=progress) as bar:
        if executor is None or not tasks:
            for item in tasks:
                results.append(function(item))
                bar.update()
            return results

        shared, size, options = Box(function), 1, {}
        if is_dask_client(executor):
            # Every worker gets a copy, so the work survives the loss of one.
            shared = executor.scatter([shared], broadcast=True, hash=False)[0]
            options = {"pure": False}
        elif not isinstance(executor, ThreadPoolExecutor):
            workers = getattr(executor, "_max_workers", None) or os.cpu_count() or 1
            size = -(-len(tasks) // (_BATCHES_PER_WORKER * workers))
        futures = [
            executor.submit(_run_batch, shared, Box(tasks[first : first + size]), **options)
            for first in range(0, len(tasks), size)
        ]
        try:
            for future in futures:
                batch = future.result()
                results.extend(batch)
                bar.update(len(batch))
        except BaseException:
            for future in futures:
                future.cancel()
            raise
    return results
