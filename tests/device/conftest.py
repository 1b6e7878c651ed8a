import pytest

from muforge.device import build, connect


@pytest.fixture(autouse=True)
def no_warnings_in_the_harness(monkeypatch):
    strict = [*build.HARNESS_FLAGS, "-Wall", "-Wextra", "-Werror"]
    monkeypatch.setattr(build, "HARNESS_FLAGS", strict)


@pytest.fixture
def busy_machine(monkeypatch):
    """QEMU, standing in for a board, may take far longer to answer than a board does."""
    monkeypatch.setattr(connect, "BOARD_PATIENCE_S", 60.0)
