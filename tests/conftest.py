import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Tests run in parallel processes, and numerical libraries must not fight them for the cores.
for variable in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"):
    os.environ.setdefault(variable, "1")

# Under `make test`, a test's own builds must not behave as parts of that make.
for variable in ("MAKEFLAGS", "MAKELEVEL", "MFLAGS"):
    os.environ.pop(variable, None)

settings.register_profile(
    "seeded",
    derandomize=True,
    deadline=None,
    database=None,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def fixtures():
    """The folder of real recordings (`data/`), other tools' models (`models/`) and `cases/`."""
    folder = os.environ.get("MUFORGE_FIXTURES")
    if not folder:
        pytest.skip("needs real recordings and models: set MUFORGE_FIXTURES to their folder")
    for part in ("data", "models", "cases"):
        assert Path(folder, part).is_dir(), f"MUFORGE_FIXTURES names {folder}, which lacks {part}/"
    return Path(folder).resolve()
