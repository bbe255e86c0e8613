import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "quick",
    max_examples=12,
    deadline=None,
    derandomize=True,
    database=None,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("quick")


@pytest.fixture(scope="session")
def data():
    folder = os.environ.get("PIXIEFW_TEST_DATA")
    if not folder:
        pytest.skip("set PIXIEFW_TEST_DATA to the folder of public maps and spectra")
    return Path(folder)
