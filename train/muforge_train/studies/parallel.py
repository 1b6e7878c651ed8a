"""Run tasks through joblib, here or on a Dask cluster, and outlive a worker that dies."""

from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, TypeVar

import joblib

from muforge_train.errors import DataError

Task = TypeVar("Task")
Result = TypeVar("Result")

_CONNECT_TIMEOUT_S = 15


@dataclass(frozen=True)
class Workers:
    """Where tasks run, and the errors by which that place says that a worker died."""

    jobs: int
    deaths: tuple[type[Exception], ...] = (BrokenExecutor,)

    def map(
        self, function: Callable[[Task], Result], tasks: Mapping[str, Callable[[], Task]]
    ) -> Iterator[tuple[str, Result | None]]:
        """Yield each task's name and result as it ends; the result is None if its worker died.

        A task is built only as a worker comes free, so that few are in memory at once. joblib
        gives up on every task when a worker dies: those then under way are run again one at a
        time, which finds the one at fault.
        """
        waiting = dict(tasks)
        while waiting:
            under_way: dict[str, Callable[[], Task]] = {}
            try:
                for name, result in self._start(function, _hand_over(waiting, under_way)):
                    del under_way[name]
                    yield name, result
            except self.deaths:
                for name, build in under_way.items():
                    try:
                        yield from self._start(function, iter([(name, build())]))
                    except self.deaths:
                        yield name, None

    def _start(
        self, function: Callable[[Task], Result], tasks: Iterator[tuple[str, Task]]
    ) -> Iterator[tuple[str, Result]]:
        parallel = joblib.Parallel(
            self.jobs, batch_size=1, max_nbytes=None, return_as="generator_unordered"
        )
        yield from parallel(joblib.delayed(_named)(function, *task) for task in tasks)


def _hand_over(
    waiting: dict[str, Callable[[], Task]], under_way: dict[str, Callable[[], Task]]
) -> Iterator[tuple[str, Task]]:
    for name in list(waiting):
        build = under_way[name] = waiting.pop(name)
        yield name, build()


def _named(function: Callable[[Task], Result], name: str, task: Task) -> tuple[str, Result]:
    return name, function(task)


@contextmanager
def open_workers(jobs: int | None = None, scheduler: str | None = None) -> Iterator[Workers]:
    """Use `jobs` processes here (by default one a core), or the workers of a Dask scheduler."""
    if jobs is not None and jobs < 1:
        raise DataError(f"--jobs is {jobs}. Give 1 or more, or leave it out to use every core.")
    if scheduler is None:
        yield Workers(jobs or joblib.cpu_count(only_physical_cores=True))
        return
    if jobs is not None:
        raise DataError("With --scheduler, the cluster's workers do the work. Leave out --jobs.")
    with _connect(scheduler) as client, joblib.parallel_config("dask", client=client):
        from distributed import KilledWorker

        yield Workers(-1, (KilledWorker,))


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise DataError("--scheduler needs Dask: pip install 'muforge[dask]'.") from None
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S)
    except (OSError, ValueError) as error:
        raise DataError(
            f"Cannot reach a Dask scheduler at {address} ({error}). "
            "Start one with `dask scheduler`, and give the address that it prints."
        ) from error
    try:
        client.wait_for_workers(1, timeout=_CONNECT_TIMEOUT_S)
    except TimeoutError:
        client.close()
        raise DataError(
            f"The Dask scheduler at {address} has no workers. "
            f"Start them with `dask worker {address} --nthreads 1 --nworkers auto`."
        ) from None
    return client
