"""Run tasks in joblib's processes or on a Dask cluster, and outlive a worker that dies."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import BrokenExecutor
from contextlib import contextmanager
from functools import partial
from itertools import islice
from typing import Any

import joblib

from muforge_train.errors import DataError

Function = Callable[[Any], Any]
# A task is built only as a worker comes free, so that few are in memory at once.
Tasks = Mapping[str, Callable[[], Any]]
# Each task's name and result, as it ends. The result is None if the task killed its worker.
Results = Iterator[tuple[str, Any]]
Workers = Callable[[Function, Tasks], Results]

_CONNECT_TIMEOUT_S = 20


@contextmanager
def open_workers(jobs: int | None = None, scheduler: str | None = None) -> Iterator[Workers]:
    """Use `jobs` processes here (by default one a core), or the workers of a Dask scheduler."""
    if scheduler is not None:
        if jobs is not None:
            raise DataError("With --scheduler, the cluster does the work. Leave out --jobs.")
        with _connect(scheduler) as client:
            yield partial(_on_cluster, client)
    elif jobs is not None and jobs < 1:
        raise DataError(f"--jobs is {jobs}. Give 1 or more, or leave it out to use every core.")
    else:
        yield partial(_in_processes, jobs or joblib.cpu_count(only_physical_cores=True))


def _in_processes(jobs: int, function: Function, tasks: Tasks) -> Results:
    """joblib gives up on every task when a process dies. Those then under way are run again
    one at a time, which finds the one at fault.
    """
    run = partial(_through_joblib, min(jobs, len(tasks) + 1), function)
    waiting = dict(tasks)
    while waiting:
        under_way: dict[str, Callable[[], Any]] = {}
        try:
            for name, result in run(_hand_over(waiting, under_way)):
                del under_way[name]
                yield name, result
        except BrokenExecutor:
            for name, build in under_way.items():
                try:
                    yield from run(iter([(name, build())]))
                except BrokenExecutor:
                    yield name, None


def _hand_over(waiting: dict[str, Any], under_way: dict[str, Any]) -> Iterator[tuple[str, Any]]:
    for name in list(waiting):
        build = under_way[name] = waiting.pop(name)
        yield name, build()


def _through_joblib(jobs: int, function: Function, tasks: Iterator[tuple[str, Any]]) -> Results:
    parallel = joblib.Parallel(jobs, batch_size=1, max_nbytes=None, return_as="generator_unordered")
    yield from parallel(joblib.delayed(_named)(function, *task) for task in tasks)


def _named(function: Function, name: str, task: Any) -> tuple[str, Any]:
    return name, function(task)


def _on_cluster(client: Any, function: Function, tasks: Tasks) -> Results:
    """Uses Dask's own futures, since joblib's Dask backend waits for ever on a killed worker."""
    from distributed import KilledWorker, as_completed

    waiting, names = iter(tasks.items()), dict[Any, str]()
    finished = as_completed(loop=client.loop)
    try:
        while True:
            # No task queues on a worker, where it would share the blame for another's crash.
            room = max(1, sum(client.nthreads().values())) - len(names)
            for name, build in islice(waiting, max(room, 0)):
                with warnings.catch_warnings():
                    warnings.filterwarnings("ignore", "Sending large graph")  # the trials
                    future = client.submit(function, build(), pure=False)
                names[future] = name
                finished.add(future)
            if not names:
                return
            future = next(finished)
            died = isinstance(future.exception(), KilledWorker)
            yield names.pop(future), None if died else future.result()
    except DataError:
        raise
    except Exception as error:
        raise DataError(
            f"The Dask cluster failed ({type(error).__name__}: {error}). Check that it is up and "
            "that its machines have this muforge, then run the same command to go on."
        ) from error


def _connect(address: str) -> Any:
    try:
        from distributed import Client
    except ImportError:
        raise DataError("--scheduler needs Dask: pip install 'muforge[dask]'.") from None
    try:
        client = Client(address, timeout=_CONNECT_TIMEOUT_S, set_as_default=False)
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
