import os
import zlib
from collections import defaultdict
from pathlib import Path

# Small matrices run slower on several threads, and the tests run in parallel.
os.environ.setdefault("OMP_NUM_THREADS", "1")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault("MPLBACKEND", "Agg")

import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """A quarter of the cases of a ``mostly_slow`` test stay quick, picked by their ids."""
    cases = defaultdict(list)
    for item in items:
        if item.get_closest_marker("mostly_slow") and not item.get_closest_marker("slow"):
            cases[item.function].append(item)
    for each in cases.values():
        each.sort(key=lambda item: zlib.crc32(item.name.encode()))
        for item in each[-(-len(each) // 4) :]:
            item.add_marker(pytest.mark.slow)


@pytest.fixture(scope="session")
def data():
    """The folder of real data sets, which is not part of the project."""
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data sets in ../shared/data are absent")
    return folder


@pytest.fixture
def scattered(monkeypatch):
    """Scattered points stand in for NUTS where any draws serve, as compiling it takes seconds."""

    def scatter(self, rows, rng, near=None):
        noise = rng.normal(0, 0.01, (200, self.density.size)) * self.density.continuous
        return self.density.initial_point + noise

    monkeypatch.setattr("pymc_arc.beliefs.sampling.belief.Sampling._sample", scatter)
    monkeypatch.setattr("pymc_arc.beliefs.sampling.belief.REFRESH_SHARE", 0)
