import os
import uuid

import pytest


@pytest.fixture(params=["sqlite", "postgresql"])
def url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/bandit.db"
    if "ARC_TEST_POSTGRES" not in os.environ:
        pytest.skip("ARC_TEST_POSTGRES names no PostgreSQL server; .ci/postgres starts one")
    return os.environ["ARC_TEST_POSTGRES"]


@pytest.fixture
def name():
    return f"'; DROP TABLE arc_events; -- {uuid.uuid4().hex}"


@pytest.fixture
def join(url, name):
    """Connects bandits to one that no other test has."""
    return lambda player, **options: player.connect(url, name=name, **options)
