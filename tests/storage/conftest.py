import os
import uuid

import pytest
import sqlalchemy as sa


def server(variable):
    if variable not in os.environ:
        pytest.skip(f"{variable} names no server; .ci/postgres starts one")
    return os.environ[variable]


@pytest.fixture(params=["sqlite", "postgresql"])
def url(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{tmp_path}/bandit.db"
    return server("ARC_TEST_PGBOUNCER" if request.param == "pgbouncer" else "ARC_TEST_POSTGRES")


@pytest.fixture
def new_database():
    """Gives a function that makes a PostgreSQL database for this test, and returns its URL."""
    url, names = sa.make_url(server("ARC_TEST_POSTGRES")), []

    def make(options=""):
        names.append(f"t{uuid.uuid4().hex}")
        execute(url, f"CREATE DATABASE {names[-1]} {options}")
        return url.set(database=names[-1])

    yield make
    for name in names:
        execute(url, f"DROP DATABASE {name} WITH (FORCE)")


def execute(url, statement):
    """Runs a statement outside any transaction, and returns its rows."""
    engine = sa.create_engine(url, isolation_level="AUTOCOMMIT", poolclass=sa.NullPool)
    with engine.connect() as connection:
        found = connection.exec_driver_sql(statement)
        return [tuple(x) for x in found] if found.returns_rows else None


@pytest.fixture
def name():
    return f"'; DROP TABLE arc_events; -- {uuid.uuid4().hex}"


@pytest.fixture
def join(url, name):
    """Connects bandits to one that no other test has."""
    return lambda player, **options: player.connect(url, name=name, **options)
