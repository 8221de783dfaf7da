import gc
import logging
import os
import signal

# Test workers already fill the cores.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytensor
import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")
logging.getLogger("pymc").setLevel(logging.ERROR)
# A shell's background job ignores SIGINT, and so would its children: the Ctrl-C tests would wait for ever.
signal.signal(signal.SIGINT, signal.default_int_handler)
# Graphs are made by the million nodes. A stack trace for each, and eager garbage collection, take a third of the time.
pytensor.config.traceback__limit = 0
gc.set_threshold(100_000, 10, 100)


@pytest.fixture(scope="module", autouse=True)
def _settled_garbage():
    """What outlives a file's tests is mostly compiled code, which later collections need not search again."""
    yield
    gc.collect()
    gc.freeze()


@pytest.fixture(scope="module")
def interpreted():
    """PyMC's own functions run in Python: compiling them would take longer than these tests do."""
    with pytensor.config.change_flags(mode="FAST_COMPILE"):
        yield
