import os

# Tests run in parallel processes, which BLAS threads would only slow.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest
from hypothesis import settings
from routes import only_steps

from cvxpar._routes import levels

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def steps(monkeypatch):
    """Leave a search on levels with the named steps alone, however often it is called."""
    every = levels.SEARCH

    def choose(*names):
        monkeypatch.setattr(levels, "SEARCH", every)
        only_steps(monkeypatch, *names)

    return choose
