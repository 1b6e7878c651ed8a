import os
import socket

import pytest

from muforge_train.errors import DataError
from muforge_train.studies import parallel


def test_a_dying_worker_costs_its_own_task_only():
    def double(number):
        return os._exit(1) if number == 2 else 2 * number

    with parallel.open_workers(jobs=2) as workers:
        results = dict(workers(double, {str(n): lambda n=n: n for n in range(7)}))
    assert results == {"0": 0, "1": 2, "2": None, "3": 6, "4": 8, "5": 10, "6": 12}


def test_a_scheduler_that_does_not_answer_is_refused(monkeypatch):
    pytest.importorskip("distributed")
    monkeypatch.setattr(parallel, "_CONNECT_TIMEOUT_S", 1)
    with socket.socket() as deaf:
        deaf.bind(("127.0.0.1", 0))
        address = f"tcp://127.0.0.1:{deaf.getsockname()[1]}"
        with pytest.raises(DataError, match="Cannot reach"), parallel.open_workers(None, address):
            pass
