"""The time left, as training shows it in a log and on a terminal."""

import io

import pytest
from rich.console import Console

from muforge import console


@pytest.fixture
def shown(monkeypatch):
    """Return a function that plays (second, done, total) to a bar, and gives what it printed."""

    def play(steps, terminal=False):
        file, clock = io.StringIO(), [0.0]
        screen = Console(file=file, force_terminal=terminal, width=100, _environ={})
        monkeypatch.setattr(console, "messages", screen)
        monkeypatch.setattr(console, "monotonic", lambda: clock[0])
        with console.progress("net", steps[0][2]) as advance:
            for clock[0], done, total in steps:
                advance(done, "loss", total)
        return file.getvalue().splitlines()

    return play


def test_quick_work_logs_five_lines(shown):
    assert shown([(done / 2, done, 10) for done in range(1, 11)]) == [
        *(f"net {done}/10 loss, {5 - done // 2} s left" for done in (2, 4, 6, 8)),
        "net 10/10 loss",
    ]


def test_slow_work_is_forecast_early_and_then_each_minute(shown):
    assert shown([(6 * done, done, 1000) for done in range(1, 13)]) == [
        "net 2/1000 loss, 1 h 40 min left",
        "net 12/1000 loss, 1 h 39 min left",
    ]


def test_resumed_epochs_do_not_count_as_fast_ones(shown):
    assert shown([(5, 71, 100), (15, 72, 100)]) == ["net 72/100 loss, 5 min left"]


def test_the_forecast_follows_a_new_pace_and_an_early_stop(shown):
    slow = [(4 * done, done, 100) for done in range(1, 51)]
    fast = [(150 + done, done, 90) for done in range(51, 81)]
    assert shown(slow + fast)[-1] == "net 80/90 loss, 10 s left"


def test_a_terminal_has_it_beside_the_bar(shown):
    assert "loss, 48 s left" in shown([(1, 1, 50), (2, 2, 50)], terminal=True)[-2]
