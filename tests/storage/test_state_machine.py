"""Any mixture of calls leaves the posterior that the corrected rows give.

The model is a line with unit noise, so NumPy has its exact posterior under either drift, and every
route can be held to that. ARC_TEST_EXAMPLES sets how many mixtures are tried.
"""

import os
import pickle
import uuid
from dataclasses import dataclass
from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from hypothesis import HealthCheck, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    invariant,
    precondition,
    rule,
    run_state_machine_as_test,
)
from numpy.testing import assert_allclose

import pymc_arc as arc
from pymc_arc.storage.database import follower, snapshots

X = {"a": -1.0, "b": 0.0, "c": 1.0, "d": 0.5}
HALF_LIFE, TRANSITION, NOISE = 6, 0.95, 0.02
DRIFTS = {
    "still": None,
    "forgetting": arc.Forgetting(HALF_LIFE),
    "linear": arc.LinearDrift(TRANSITION, NOISE),
}
TOLERANCE = {"conjugate": 1e-7, "moment": 1e-4, "sampling": 0.3}  # In posterior sds.

values = st.sampled_from([-1.0, -0.5, 0.0, 0.25, 1.0])
rounds = st.sampled_from([None, None, 0, 2])
anyone = st.integers(0, 1)


@cache
def declared(method, drift, labels):
    with pm.Model() as model:
        b = pm.Normal("b", 0, 1, shape=2)
        pm.Normal("y", b[0] + b[1] * pm.Data("x", [0.0]), 1)
    arms = pd.DataFrame({"x": [X[x] for x in labels]}, list(labels))
    options = {"method": method, "drift": DRIFTS[drift], "progressbar": False, "compile": False}
    return arc.Bandit(model, arms, outcome="y", random_seed=0, **options)


@dataclass
class Row:
    """So many pulls at x whose mean is y, spread over some rounds."""

    x: float
    y: float
    weight: float
    round: float
    span: float

    def share(self, t):
        """How much of it fell in the whole round t."""
        if not self.span:
            return float(int(self.round) == t)
        return max(0, min(t + 1, self.round + self.span) - max(t, self.round)) / self.span

    def left(self, keep, now):
        span = self.span or 1
        return keep ** (now - self.round) * (keep**-span - 1) / (span * (1 / keep - 1))


def exact(rows, now, drift):
    """The mean and the covariance of the line's two coefficients."""

    def conditioned(m, d, weights):
        design = np.array([[1, row.x] for row in rows]).reshape(-1, 2)
        weighted = design.T * np.multiply(weights, [x.weight for x in rows])
        after = np.linalg.inv(np.linalg.inv(d) + weighted @ design)
        return after @ (np.linalg.solve(d, m) + weighted @ [x.y for x in rows]), after

    m, d, keep = np.zeros(2), np.eye(2), 0.5 ** (1 / HALF_LIFE)
    if drift != "linear":
        return conditioned(m, d, [1 if drift == "still" else x.left(keep, now) for x in rows])
    for t in range(int(now) + 1):
        if t:
            m, d = TRANSITION * m, TRANSITION**2 * d + NOISE * np.eye(2)
        m, d = conditioned(m, d, [x.share(t) for x in rows])
    return m, d


class Calls(RuleBasedStateMachine):
    """One bandit, or two that share a database, beside a list of rows that is kept by hand."""

    steps = 0

    def __init__(self, method, drift, url, folder):
        super().__init__()
        self.method, self.drift, self.url, self.path = method, drift, url, folder / "state"
        self.labels, self.name = "abc", None
        self.players = [self.new("abc")] * 2
        self.rows, self.now, self.issued = [], 0.0, 0
        self.waiting, self.closed, self.keyed = {}, {}, {}

    def new(self, labels):
        return declared(self.method, self.drift, labels).copy()

    def add(self, pulls, rounds=None):
        """Note some pulls of (x, y, weight), and return their rows."""
        added = []
        for x, y, weight in pulls:
            added.append(Row(x, y, weight, self.now, weight if rounds is None else 0))
            self.now += added[-1].span
        self.now += rounds or 0
        self.rows += added
        return added

    def close(self, id, y, x=None):
        arm = self.waiting.pop(id)
        [self.closed[id]] = self.add([(X[arm] if x is None else x, y or 0.0, float(y is not None))])

    def settle_by_label(self, arm, row):
        if ids := [id for id, x in self.waiting.items() if x == arm]:
            del self.waiting[ids[0]]
            self.closed[ids[0]] = row

    @initialize(is_connected=st.booleans())
    def begin(self, is_connected):
        if is_connected:
            self.connect()
        self.choose(0, 4)

    @rule(who=anyone, count=st.integers(1, 3))
    def choose(self, who, count):
        made = self.players[who].choose_many(count)
        assert [x.id for x in made] == [*range(self.issued, self.issued + count)]
        self.waiting |= {x.id: x.arm for x in made}
        self.issued += count

    @precondition(lambda self: self.waiting)
    @rule(who=anyone, data=st.data(), y=values | st.none(), x=st.sampled_from([None, 0.3, 1.0]))
    def update_or_cancel(self, who, data, y, x):
        player, id = self.players[who], data.draw(st.sampled_from(sorted(self.waiting)))
        if y is None:
            player.cancel(player.pending[id])
        else:
            player.update(player.pending[id], y, actual=x and {"x": x})
        self.close(id, y, None if y is None else x)

    @rule(who=anyone, arm=st.sampled_from("abc"), y=values)
    def update_by_label(self, who, arm, y):
        self.players[who].update(arm, y)
        self.settle_by_label(arm, *self.add([(X[arm], y, 1.0)]))

    @rule(who=anyone, age=st.integers(0, 3), y=values | st.none())
    def expire(self, who, age, y):
        old = [id for id in self.waiting if id < self.issued - age]
        assert [x.id for x in self.players[who].expire(age, y)] == old
        for id in old:
            self.close(id, y)

    @precondition(lambda self: self.closed)
    @rule(who=anyone, data=st.data(), y=values | st.none())
    def revise(self, who, data, y):
        id = data.draw(st.sampled_from(sorted(self.closed)))
        self.players[who].revise(id, y)
        self.closed[id].y, self.closed[id].weight = y or 0.0, float(y is not None)

    @rule(who=anyone, data=st.data(), rounds=rounds)
    def settle_or_revise_many(self, who, data, rounds):
        ids = st.sampled_from(sorted([*self.waiting, *self.closed]))
        sent = data.draw(st.lists(st.tuples(ids, values), min_size=1, max_size=4))
        frame = pd.DataFrame(sent, columns=["id", "y"])
        self.players[who].update_many(frame, ids="id", revise=True, rounds=rounds)
        new = {id: y for id, y in dict(sent).items() if id in self.waiting}
        if new:
            pulls = [(X[self.waiting.pop(id)], y, 1.0) for id, y in new.items()]
            self.closed |= zip(new, self.add(pulls, rounds))
        for id, y in sent:
            self.closed[id].y, self.closed[id].weight = y, 1.0

    @rule(
        who=anyone,
        arms=st.lists(st.sampled_from("abc"), min_size=1, max_size=3),
        y=values,
        rounds=rounds,
    )
    def update_many(self, who, arms, y, rounds):
        self.players[who].update_many({"arm": arms, "y": y}, rounds=rounds)
        for arm, row in zip(arms, self.add([(X[x], y, 1.0) for x in arms], rounds)):
            self.settle_by_label(arm, row)

    @rule(
        who=anyone,
        x=st.sampled_from([-1.0, 0.7]),
        y=values,
        weight=st.sampled_from([0.25, 0.5, 2.5]),
    )
    def add_past_rows(self, who, x, y, weight):
        self.players[who].update_many({"x": [x, 0], "y": y, "w": weight}, weights="w", past=True)
        self.add([(x, y, weight), (0.0, y, weight)])

    @rule(
        who=anyone,
        export=st.dictionaries(
            st.tuples(st.integers(0, 1), st.sampled_from("ac")),
            st.tuples(st.sampled_from([0, 1, 3, 4]), values),
            min_size=1,
        ),
        rounds=rounds,
    )
    def send_an_export(self, who, export, rounds):
        rows = [
            {"day": day, "arm": arm, "n": n, "y": n * y} for (day, arm), (n, y) in export.items()
        ]
        self.players[who].update_many(rows, totals="n", key=["day", "arm"], rounds=rounds)
        if new := {key: x for key, x in export.items() if key not in self.keyed}:
            pulls = [(X[arm], y, n) for (_, arm), (n, y) in new.items()]
            self.keyed |= zip(new, self.add(pulls, rounds))
        for key, (n, y) in export.items():
            self.keyed[key].weight, self.keyed[key].y = n, y

    @rule(who=anyone, rounds=st.integers(0, 3))
    def advance(self, who, rounds):
        self.players[who].advance(rounds)
        self.now += rounds

    @precondition(lambda self: self.name is None and "d" not in self.labels)
    @rule()
    def add_an_arm(self):
        self.players[0].add_arms(pd.DataFrame({"x": [X["d"]]}, ["d"]))
        self.labels += "d"

    @rule(who=anyone)
    def pickle(self, who):
        self.players[who] = pickle.loads(pickle.dumps(self.players[who]))
        self.players = self.players if self.name else [self.players[who]] * 2

    @precondition(lambda self: self.name is None)
    @rule(reorders=st.booleans())
    def save_and_restore(self, reorders):
        self.path.unlink(missing_ok=True)
        self.players[0].save(self.path)
        self.labels = self.labels[::-1] if reorders else self.labels
        self.players = [self.new(self.labels).restore(self.path, relearn=reorders)] * 2

    @precondition(lambda self: self.name is None)
    @rule()
    def connect(self):
        self.name = uuid.uuid4().hex
        self.players[0].connect(self.url, name=self.name)
        self.reconnect(1, False)

    @precondition(lambda self: self.name)
    @rule(who=anyone, reorders=st.booleans())
    def reconnect(self, who, reorders):
        player = self.new(self.labels[::-1] if reorders else self.labels)
        self.players[who] = player.connect(self.url, name=self.name, relearn=reorders)

    @rule(who=anyone)
    def move_the_history(self, who):
        moved = declared("conjugate", self.drift, "dcba").copy()
        moved.update_many(history := self.players[who].history, past=True)
        if len(history):  # An empty one cannot say that time has passed.
            self.assert_exact(moved)

    def assert_exact(self, player):
        """On the moment route a summary is from draws, so there it is the Gaussian that is read."""
        m, d = exact(self.rows, self.now, self.drift)
        if player.method == "moment":
            design, found = np.eye(2), player.evaluate_dynamics()
            mean, sd = found.m, np.sqrt(found.d.diagonal())
        else:
            found = player.summary()
            design, mean, sd = np.array([[1, X[x]] for x in found.index]), found["mean"], found.sd
        true_sd = np.sqrt(np.vecdot(design @ d, design))
        assert_allclose((mean - design @ m) / true_sd, 0, atol=TOLERANCE[player.method])
        assert_allclose(sd, true_sd, rtol=TOLERANCE[player.method])

    @invariant()
    def has_the_posterior_of_the_corrected_rows(self):
        Calls.steps += 1
        for player in {id(x): x for x in self.players}.values():
            self.assert_exact(player)
            assert {id: x.arm for id, x in player.pending.items()} == self.waiting
            assert f" {round(sum(x.weight for x in self.rows))} pulls" in repr(player)
        self.assert_exact(self.fresh_bandit())

    def fresh_bandit(self):
        rows = [
            {"x": x.x, "y": x.y, "arc_weight": x.weight, "arc_round": x.round, "arc_span": x.span}
            for x in self.rows
            if x.weight
        ]
        player = declared("conjugate", self.drift, "abc").copy()
        if rows:
            player.update_many(
                pd.DataFrame(rows).assign(arc_since=0, arc_until=self.now), past=True
            )
        else:
            player.advance(int(self.now))
        return player


@pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning")
@pytest.mark.parametrize(
    ("method", "drift"),
    [
        pytest.param(
            method, drift, marks=[pytest.mark.slow] * ((method, drift) != ("conjugate", "linear"))
        )
        for method in TOLERANCE
        for drift in DRIFTS
        if (method, drift) != ("sampling", "linear")  # That drift needs a Gaussian belief.
    ],
)
@pytest.mark.mostly_slow
def test_the_posterior_follows_from_the_record(method, drift, url, tmp_path, monkeypatch):
    monkeypatch.setattr(follower, "SNAPSHOT_EVERY", 6)
    monkeypatch.setattr(snapshots, "WINDOW", 2)
    monkeypatch.setattr(snapshots, "_EVENTS_PER_PART", 4)
    examples, Calls.steps = int(os.environ.get("ARC_TEST_EXAMPLES", 4)), 0
    options = settings(
        max_examples=examples,
        stateful_step_count=25,
        deadline=None,
        derandomize=True,
        database=None,
        suppress_health_check=list(HealthCheck),
    )
    run_state_machine_as_test(lambda: Calls(method, drift, url, tmp_path), settings=options)
    print(f"{Calls.steps} steps")
    assert Calls.steps > examples
