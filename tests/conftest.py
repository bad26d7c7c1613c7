import logging
import os

# Before NumPy loads: tests run side by side.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
# Or each process that a test starts would compile the whole package again.
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)

import pytest
from hypothesis import settings

from support.processes import Processes

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True, scope="session")
def _private_state_home(tmp_path_factory):
    os.environ["XDG_STATE_HOME"] = str(tmp_path_factory.mktemp("state-home"))


@pytest.fixture(autouse=True)
def _logging_as_at_import():
    """Commands and benchmarks set up logging for a whole process, and tests share one."""
    log = logging.getLogger("fleetlqr")
    logging.disable(logging.NOTSET)
    log.setLevel(logging.NOTSET)
    log.handlers, log.propagate = [], True


@pytest.fixture
def processes(tmp_path):
    """Starts fleetlqr commands in a temporary folder, and ends whatever is left of them."""
    started = Processes(tmp_path)
    yield started
    started.kill_all()
