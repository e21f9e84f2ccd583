import os
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# The tests run in several processes, whose BLAS threads would only fight for the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=40,
    suppress_health_check=[HealthCheck.too_slow],
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared():
    """The folder of third-party feeders and profiles, which may not ship with the project."""
    folder = Path(__file__).resolve().parents[2] / "shared"
    if not (folder / "data" / "feeders").is_dir():
        pytest.skip("needs the third-party feeders and profiles in ../shared/data")
    return folder


def pytest_sessionfinish(session):
    """CI has everything that any test needs, so a skip there hides a fault."""
    reporter = session.config.pluginmanager.get_plugin("terminalreporter")
    if os.environ.get("CI") and reporter and reporter.stats.get("skipped"):
        session.exitstatus = pytest.ExitCode.TESTS_FAILED
