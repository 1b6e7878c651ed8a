"""A second process for LiteRT and ONNX Runtime, which abort on some models and inputs.

Each thread starts one at its first call, and keeps it. Only muforge's own calls and results are
pickled on the way; a user's model travels as bytes.
"""

import os
import pickle
import signal
import subprocess
import sys
import threading
import weakref
from collections.abc import Callable
from contextlib import suppress
from typing import ParamSpec, TypeVar

from muforge_export.child import ChildError

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")


class _Worker:
    def __init__(self) -> None:
        self.owner = os.getpid()
        self.process = subprocess.Popen(
            [sys.executable, "-P", "-m", __name__],
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
        )
        self.stop = weakref.finalize(self, _stop, self.process, self.owner)

    @property
    def usable(self) -> bool:
        return self.owner == os.getpid() and self.process.poll() is None


_of_thread = threading.local()


def in_worker(
    function: Callable[Arguments, Result], *arguments: Arguments.args, **keywords: Arguments.kwargs
) -> Result:
    """Call a module's function in the worker. If that ends the worker, raise `ChildError`."""
    worker: _Worker | None = getattr(_of_thread, "worker", None)
    if worker is None or not worker.usable:
        worker = _of_thread.worker = _Worker()
    process = worker.process
    assert process.stdin and process.stdout
    try:
        pickle.dump((function, arguments, keywords), process.stdin, pickle.HIGHEST_PROTOCOL)
        process.stdin.flush()
        error, result = pickle.load(process.stdout)
    except (EOFError, OSError, pickle.UnpicklingError) as ended:
        worker.stop()
        raise ChildError(f"it crashed with status {process.returncode}") from ended
    except BaseException:  # Its answer would be taken for that of the next call.
        worker.stop()
        raise
    if error:
        raise error
    answer: Result = result
    return answer


def _stop(process: "subprocess.Popen[bytes]", owner: int) -> None:
    if owner == os.getpid():  # a fork leaves its parent's worker alone
        process.kill()
        with suppress(OSError), process:
            pass


def _serve() -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    if sys.platform != "win32":
        import resource

        resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
    answers = os.fdopen(os.dup(1), "wb")
    os.dup2(2, 1)  # Native code may print.
    calls = os.fdopen(0, "rb")
    while calls.peek(1):
        function, arguments, keywords = pickle.load(calls)
        answer: tuple[Exception | None, object]
        try:
            answer = None, function(*arguments, **keywords)
        except Exception as error:  # It is raised again in the caller.
            answer = error, None
        pickle.dump(answer, answers, pickle.HIGHEST_PROTOCOL)
        answers.flush()


if __name__ == "__main__":
    _serve()
