"""What each release stored opens as the bandit that the same calls make today."""

import multiprocessing
import os
import shutil
import signal
from functools import cache
from itertools import count

import numpy as np
import pymc as pm
import pytest
import sqlalchemy as sa
from numpy.testing import assert_allclose

import pymc_arc as arc
from tests.storage.conftest import execute
from tests.storage.stories import (
    TERMS,
    WAITING_PRIORS,
    WAITS,
    corrections,
    half,
    pages,
    trials,
    waits,
)
from tests.storage.test_storage import FIXTURES

each_story = pytest.mark.parametrize("declare", TERMS, ids=lambda x: x.__name__)


@cache
def declared(declare, order=1):
    return declare(order)


@cache
def told(declare, corrected=False):
    bandit = declared(declare).copy()
    for tell in half, half, *[corrections] * corrected:
        tell(declare, bandit)
    return bandit


def assert_same(found, expected, declare, order=1):
    context, exact = TERMS[declare][1] or None, found.method == "conjugate"
    ours, theirs = (x.summary(context)[["pulls", "mean", "sd"]] for x in (found, expected))
    assert_allclose(ours[::order], theirs, 1e-9 if exact else 0.01)
    assert list(found.pending) == list(expected.pending) == [2, 7]
    assert found.copy().choose(context).id == 10


@each_story
@pytest.mark.parametrize("order", [1, -1])
@pytest.mark.parametrize("name", ["v2-{}-pymc5", "v3-{}-pymc5", "v3-{}-pymc6"])
@pytest.mark.mostly_slow
def test_files(declare, name, order):
    path = FIXTURES / f"{name.format(declare.__name__)}.arc"
    found = declared(declare, order).copy().restore(path, relearn=order < 0)
    assert_same(found, told(declare, name.startswith("v3")), declare, order)


def copied(name, url):
    """Puts the tables of a saved SQLite file into a PostgreSQL database."""
    saved = sa.create_engine(
        f"sqlite:///file:{FIXTURES / name}?immutable=1&uri=true", poolclass=sa.NullPool
    )
    (tables := sa.MetaData()).reflect(saved)
    with saved.connect() as source, sa.create_engine(url, poolclass=sa.NullPool).begin() as target:
        for table in tables.tables.values():
            for column in table.c:
                column.type, column.autoincrement = column.type.as_generic(), False
            table.create(target)
            target.execute(table.insert(), source.execute(table.select()).mappings().all())
    return url


@pytest.fixture(params=["sqlite", "postgresql"])
def schema_1(request, tmp_path):
    if request.param == "sqlite":
        return f"sqlite:///{shutil.copy(FIXTURES / 'schema1-stories.sqlite', tmp_path)}"
    return copied("schema1-stories.sqlite", request.getfixturevalue("new_database")())


def test_schema_1(schema_1):
    for declare in TERMS:
        name, expected = declare.__name__, told(declare).copy()
        first, second = (declared(declare).copy().connect(schema_1, name=name) for _ in range(2))
        assert_same(first, expected, declare)
        for bandit in first, expected:
            corrections(declare, bandit)
        assert_same(second, expected, declare)
        reordered = declared(declare, -1).copy().connect(schema_1, name=name, relearn=True)
        assert_same(reordered, expected, declare, -1)
    with pytest.raises(sa.exc.DBAPIError):  # So a process of the earlier release cannot go on.
        execute(schema_1, "SELECT total, clock, rounds FROM arc_events")


@each_story
def test_schema_2(declare, tmp_path):
    url = f"sqlite:///{shutil.copy(FIXTURES / 'schema2-stories.sqlite', tmp_path)}"
    assert_same(
        declared(declare).copy().connect(url, name=declare.__name__), told(declare, True), declare
    )


@pytest.mark.parametrize("home", ["file", "database"])
@pytest.mark.parametrize("route", WAITING_PRIORS)
def test_a_model_that_has_since_become_conjugate(route, home, tmp_path):
    """It stays on the route that saved it, until it is asked to learn again on the exact one."""
    url = f"sqlite:///{shutil.copy(FIXTURES / 'schema2-waits.sqlite', tmp_path)}"

    def opened(bandit, **options):
        if home == "file":
            return bandit.restore(FIXTURES / f"v3-waits-{route}-pymc6.arc", **options)
        return bandit.connect(url, name=route, **options)

    alpha, beta = WAITING_PRIORS[route]
    trials_seen = np.array([sum(WAITS["a"]) + 2, sum(WAITS["b"])])
    mean = (alpha + beta + trials_seen - 1) / (alpha + np.array([9, 8]) - 1)
    present = waits(route)
    assert present.method == "conjugate"
    both = opened(present), opened(waits(route, method="conjugate"), relearn=True)
    for found, method, tolerance in zip(both, [route, "conjugate"], [0.03, 1e-9]):
        assert found.method == method
        if found is present or home == "file":  # In a database the two share their outcomes.
            found.update(found.pending[1], 2)
        assert_allclose(found.scores()["expected_reward"], mean, tolerance)


def die_at_statement(number, bandit, url):
    statements = count()

    @sa.event.listens_for(sa.Engine, "before_cursor_execute")
    def die(connection, cursor, statement, *_):
        if statement.startswith(("ALTER", "UPDATE", "CREATE")) and next(statements) == number:
            os.kill(os.getpid(), signal.SIGKILL)

    bandit.connect(url, name="pages")


@pytest.mark.slow
@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.both_versions
def test_a_migration_that_is_killed_loses_nothing(schema_1):
    def contents():
        names = "schema", "events", "decisions", "declarations", "snapshots"
        return [sorted(execute(schema_1, f"SELECT * FROM arc_{x}"), key=str) for x in names]

    before, bandit = contents(), declared(pages).copy()
    for number in (1, 11, 15, 22, 27):
        process = multiprocessing.get_context("fork").Process(
            target=die_at_statement, args=(number, bandit, schema_1)
        )
        process.start()
        process.join(60)
        assert process.exitcode == -signal.SIGKILL
        assert contents() == before
    assert_same(bandit.connect(schema_1, name="pages"), told(pages), pages)


def test_a_state_that_the_earlier_fingerprint_cannot_vouch_for_is_not_used(tmp_path):
    """That fingerprint cannot tell these two models apart."""
    changed, url = (
        trials(feature=pm.math.log),
        shutil.copy(FIXTURES / "schema1-stories.sqlite", tmp_path),
    )
    expected = changed.copy()
    for _ in range(2):
        half(trials, expected)
    assert_same(changed.copy().restore(FIXTURES / "v2-trials-pymc5.arc"), expected, trials)
    assert_same(changed.copy().connect(f"sqlite:///{url}", name="trials"), expected, trials)
    with pytest.raises(ValueError, match="different model"):
        changed.restore(FIXTURES / "v3-trials-pymc5.arc")


@pytest.mark.parametrize(
    "term",
    [
        lambda at, k: np.array([1, 1, 1, 1, 1, 1, k]) @ pm.math.eq(np.arange(7), at["day"]),
        lambda at, k: pm.math.constant(np.array([[0, 1], [1, k]]))[at["day"] % 2, at["site"]],
        lambda at, k: pm.math.switch(at["age"] > 40 * k, 2, 1),
    ],
    ids=["one level", "one pair of levels", "a threshold"],
)
def test_a_change_that_only_some_contexts_show_is_seen(term, tmp_path):
    def declare(k):
        with pm.Model(coords={"arm": ["a", "b"]}) as model:
            at = {"day": pm.Data("day", np.array(0)), "site": pm.Data("site", np.array(0))}
            at["age"] = pm.Data("age", 1.0)
            by_day = (
                pm.Normal("by_day", shape=7)[at["day"]] + pm.Normal("by_site", shape=2)[at["site"]]
            )
            pm.Normal("y", by_day + pm.Normal("mu", dims="arm") * term(at, k), 1, dims="arm")
        return arc.Bandit(model, "arm", outcome="y", context=dict.fromkeys(at, 0), random_seed=0)

    (old := declare(1)).update("a", 1.0, {"age": 50})
    old.save(tmp_path / "file")
    with pytest.raises(ValueError, match="different model"):
        declare(2).restore(tmp_path / "file")
