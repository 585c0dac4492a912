"""Long seeded mixtures of calls, beside a plain list of the rows that they should leave.

The arms are out of order, pulls have contexts, and many decisions wait at once. So a row that is
paired with the wrong decision, context or round shows in the history and in the posterior.
"""

from functools import cache

import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_arc as arc

pytestmark = pytest.mark.filterwarnings("ignore::pymc_arc.SurpriseWarning")

DOSES, AGES, USUAL_AGE = {"m": 2.0, "z": -1.0, "a": 0.5}, [-1.5, 0.5, 1.0], 0.5
SDS, KEEP = {"y": 1.5, "z": 0.7}, 0.5 ** (1 / 25)


@cache
def declared(outcomes, forgets):
    with pm.Model() as model:
        dose, age = pm.Data("dose", [1.0]), pm.Data("age", [0.0])
        for name in outcomes:
            b = pm.Normal(f"b_{name}", shape=3)
            pm.Normal(name, b[0] * dose + b[1] * age + b[2] * dose * age, SDS[name])
    options = {"optional": ["z"], "reward": lambda y, z: y + 2 * z} if "z" in outcomes else {}
    return arc.Bandit(
        model,
        pd.DataFrame({"dose": DOSES}),
        outcome=list(outcomes),
        context={"age": USUAL_AGE},
        drift=arc.Forgetting(25) if forgets else None,
        budgets={"drug": arc.Budget(lambda dose, age: 3 + dose + age / 2, 1e5)},
        horizon=1000,
        policy=arc.EpsilonGreedy(1),
        random_seed=0,
        compile=False,
        **options,
    )


class Books:
    """Each method makes one kind of call, and notes what the manual says that it does."""

    def __init__(self, outcomes, forgets, seed):
        self.player, self.rng = declared(outcomes, forgets).copy(), np.random.default_rng(seed)
        self.outcomes, self.keep, self.now = outcomes, KEEP if forgets else 1.0, 0
        self.rows, self.waiting, self.closed, self.keyed, self.issued = [], {}, {}, {}, 0

    def any(self, items):
        return list(items)[self.rng.integers(len(items))]

    def some(self, items, count):
        return self.rng.permutation(list(items))[:count].tolist()

    def seen(self):
        values = {name: round(self.rng.normal(), 3) for name in self.outcomes}
        return values if self.rng.random() < 0.6 else {"y": values["y"]}

    def action(self):
        return {"arm": self.any(DOSES), "age": self.any(AGES)}

    def add(self, action, seen, weight=1, at_once=False):
        row = {"dose": DOSES.get(action["arm"]), "y": np.nan, "z": np.nan} | action | seen
        self.rows.append(row | {"w": weight, "round": self.now, "span": 0 if at_once else weight})
        self.now += self.rows[-1]["span"]
        return self.rows[-1]

    def close(self, id, seen, at_once=False, actual=()):
        action = self.waiting.pop(id) | dict(actual)
        self.closed[id] = self.add(action, seen or {}, int(bool(seen)), at_once)

    def oldest(self, arm, age):
        ids = [id for id, x in self.waiting.items() if x["arm"] == arm]
        return min(ids, key=lambda id: (self.waiting[id]["age"] != age, id), default=None)

    def choose(self):
        for action in (self.action() for _ in range(5)):
            made = self.player.choose({"age": action["age"]}, available=[action["arm"]])
            assert made.id == self.issued
            self.waiting[made.id], self.issued = action, self.issued + 1

    def settle(self):
        id, seen = self.any(self.waiting), self.seen()
        actual = self.any([None, None, {"age": 2.5}, {"arm": "z"}, {"dose": 0.5}, {"dose": 1.25}])
        self.player.update(self.player.pending[id], seen, actual=actual)
        if actual and "dose" in actual:
            actual["arm"] = "a" if actual["dose"] == DOSES["a"] else "none"
        self.close(id, seen, actual=actual or ())

    def cancel(self):
        for id in self.some(self.waiting, 2):
            self.player.cancel(self.player.pending[id])
            self.close(id, None)

    def expire(self):
        ids, seen = list(self.waiting)[:3], self.any([None, self.seen()])
        assert [x.id for x in self.player.expire(self.issued - 1 - ids[-1], seen)] == ids
        for id in ids:
            self.close(id, seen)

    def settle_by_label(self):
        arm, age, seen = self.any(DOSES), self.any([None, *AGES]), self.seen()
        self.player.update(arm, seen, None if age is None else {"age": age})
        decided = self.waiting.pop(id := self.oldest(arm, age), {"age": USUAL_AGE})
        row = self.add({"arm": arm, "age": decided["age"] if age is None else age}, seen)
        if id is not None:
            self.closed[id] = row

    def send_weighted_rows(self):
        rows = [(self.action(), self.seen(), weight) for weight in self.some([0, 1, 1, 2], 4)]
        rounds, past = self.any([None, None, 3]), self.any([False, False, True])
        frame = [action | seen | {"w": weight} for action, seen, weight in rows]
        self.player.update_many(frame, weights="w", rounds=rounds, past=past)
        for action, seen, weight in rows:
            row = self.add(action, seen, weight, rounds is not None)
            for _ in range(0 if past else weight):
                if self.waiting.pop(id := self.oldest(**action), None) and weight == 1:
                    self.closed[id] = row
        self.now += rounds or 0

    def revise(self):
        for id in self.some(self.closed, 3):
            seen = self.any([None, self.seen(), self.seen()])
            self.player.revise(id, seen)
            self.closed[id] |= {"w": 1} | seen if seen else {"w": 0, "y": np.nan, "z": np.nan}

    def send_ids(self, rows, revise):
        rows, rounds = [rows[k] for k in self.rng.permutation(len(rows))], self.any([None, 2])
        frame = [{"id": id} | seen for id, seen in rows]
        self.player.update_many(frame, ids="id", revise=revise, rounds=rounds)
        for id, seen in rows:
            if id in self.waiting:
                self.close(id, seen, rounds is not None)
            self.closed[id] |= {"w": 1} | seen
        self.now += rounds or 0

    def revise_by_ids(self):
        ids = self.some(self.waiting, 2) + self.some(self.closed, 3)
        self.send_ids([(id, self.seen()) for id in ids + self.some(ids, 2)], revise=True)

    def deliver_again(self):
        ids = self.some([id for id, row in self.closed.items() if row["w"]], 3)
        old = [(id, {x: self.closed[id][x] for x in self.outcomes}) for id in ids]
        new = [(id, self.seen()) for id in self.some(self.waiting, 3)]
        self.send_ids(old + new + new[:1], revise=False)

    def export(self):
        rows = {
            x: (self.action(), self.seen(), self.any([0, 1, 3])) for x in self.some(range(9), 4)
        }
        frame = [{"day": day, "w": w} | action | seen for day, (action, seen, w) in rows.items()]
        self.player.update_many(frame + frame[1:2], weights="w", key="day")
        for day, (action, seen, weight) in rows.items():
            if day not in self.keyed:
                self.keyed[day] = self.add(action, seen, weight)
            self.keyed[day] |= action | {"dose": DOSES[action["arm"]], "z": np.nan, "w": weight}
            self.keyed[day] |= seen

    def copy(self):
        self.player = self.player.copy()

    def standing(self):
        rows = pd.DataFrame([x for x in self.rows if x["w"]])
        ages = [self.now - x["round"] - np.arange(x["span"] or 1) for _, x in rows.iterrows()]
        return rows.assign(left=rows.w * [np.mean(self.keep**x) for x in ages])

    def expected_rewards(self, rows, age):
        def design(dose, age):
            return np.column_stack(np.broadcast_arrays(dose, age, dose * age))

        total = 0
        for name, worth in zip(self.outcomes, (1, 2)):
            shown = rows.dropna(subset=name)
            x = design(shown.dose.to_numpy(), shown.age.to_numpy())
            weighted = x.T * shown.left.to_numpy() / SDS[name] ** 2
            b = np.linalg.solve(np.eye(3) + weighted @ x, weighted @ shown[name].to_numpy())
            total += worth * design(np.array([*DOSES.values()]), age) @ b
        return total

    def check(self):
        player, rows = self.player, self.standing()
        history, columns = player.history, ["age", *self.outcomes]
        assert history.arm.fillna("none").tolist() == rows.arm.tolist()
        assert_allclose(history[columns], rows[columns])
        assert_allclose(history.arc_value_dose, rows.dose)
        assert_allclose(history.get("arc_weight", 1), rows.w)
        assert_allclose(history.get("arc_round", rows.w.cumsum() - rows.w), rows["round"])
        assert f" {rows.w.sum()} pulls, {len(self.waiting)} pending" in repr(player)
        used = rows.w @ (3 + rows.dose + rows.age / 2)
        assert 1e5 - player.remaining["drug"] == pytest.approx(used)
        found = player.scores({"age": 2.0}).expected_reward
        assert_allclose(found, self.expected_rewards(rows, 2.0), atol=1e-9)


@pytest.mark.parametrize("forgets", [False, True], ids=["still", "forgetting"])
@pytest.mark.parametrize("outcomes", ["y", "yz"])
@pytest.mark.mostly_slow
def test_every_row_keeps_its_own_decision_context_and_round(outcomes, forgets):
    books = Books(outcomes, forgets, seed=len(outcomes) + 2 * forgets)
    calls = [books.settle, books.settle, books.settle_by_label, books.settle_by_label, books.cancel]
    calls += [books.expire, books.send_weighted_rows, books.export, books.copy]
    calls += [books.revise, books.revise_by_ids, books.deliver_again]
    for _ in range(6):
        for k in books.rng.permutation(len(calls)):
            while len(books.waiting) < 7:
                books.choose()
            calls[k]()
            pending = books.player.pending.items()
            found = [(id, {"arm": x.arm, "age": x.inputs["age"]}) for id, x in pending]
            assert found == list(books.waiting.items())
        books.check()
    rows = books.standing()
    assert books.player.summary().pulls.tolist() == [rows.w[rows.arm == x].sum() for x in DOSES]
    moved = declared(outcomes, forgets).copy()
    moved.update_many(books.player.history, past=True)
    books.player, books.waiting = moved, {}
    books.check()


def waiting(ages, arms):
    player = declared("y", False).copy()
    return player, [player.choose({"age": x}, available=[arm]) for x, arm in zip(ages, arms)]


@pytest.mark.parametrize(
    ("column", "right", "wrong"),
    [("arm", "z", "m"), ("dose", -1.0, 2.0), ("age", 2.0, 1.0)],
)
def test_a_row_with_an_id_must_agree_with_its_own_decision(column, right, wrong):
    player, made = waiting([1.0, 2.0, 3.0, 4.0], "mzam")
    player.update(made[2], 0.3)
    player.update(made[3], 0.4, actual={"arm": "a", "age": 0.0})  # So its row may say either.
    rows = pd.DataFrame({"id": [3, 0, 1, 2], "y": [0.4, 0.1, 0.2, 0.3]}, list("pqrs"))
    column_of = {"arm": list("mmza"), "dose": [2.0, 2.0, -1.0, 0.5], "age": [4.0, 1.0, 2.0, 3.0]}
    rows[column] = column_of[column]
    rows.loc["r", column] = wrong
    with pytest.raises(ValueError, match=r"Row 'r' \(position 2\).*not that of its decision"):
        player.update_many(rows, ids="id")
    rows.loc["r", column] = right
    player.update_many(rows, ids="id")
    assert player.history[["age", "y"]].to_numpy().T.tolist() == [
        [3, 0, 1, 2],
        [0.3, 0.4, 0.1, 0.2],
    ]


@pytest.mark.slow
def test_a_repeat_is_refused_if_any_one_outcome_differs():
    player = declared("yz", False).copy()
    player.choose_many(3)
    player.update(player.pending[1], {"y": 1.0, "z": 2.0})
    for id, z in [(1, 2.5), (1, np.nan), (2, 2.0 + 1e-9)]:
        with pytest.raises(ValueError, match=f"Row 1: Decision {id} already has"):
            player.update_many({"id": [2, id], "y": 1.0, "z": [2.0, z]}, ids="id")
    assert list(player.pending) == [0, 2]


def test_a_blank_row_leaves_a_cancelled_decision_without_an_outcome():
    player, made = waiting([1.0, 2.0, 3.0], "mza")
    player.cancel(made[0])
    player.cancel(made[1])
    player.update(made[2], 0.3)
    player.update_many({"id": [2, 1, 0], "y": [None, 0.2, None]}, ids="id", revise=True)
    assert player.history[["age", "y"]].to_numpy().tolist() == [[2, 0.2], [3, 0.3]]


def test_a_batch_that_comes_twice_lets_its_rounds_pass_once():
    player = declared("y", True).copy()
    player.choose_many(2)
    for _ in range(2):
        player.update_many({"id": [1, 0], "y": [1.0, 2.0]}, ids="id", rounds=5)
    player.update_many({"id": [], "y": []}, ids="id", rounds=2)
    player.update_many({"arm": ["a"], "y": 0.0, "w": 0}, weights="w", rounds=4)
    assert player.history.arc_until.max() == 11


def test_parts_of_pulls_settle_as_many_decisions_as_they_add_up_to():
    player, _ = waiting([0.5] * 6, "mmmmmz")
    player.update_many({"arm": "m", "y": 0.0, "w": [0.4] * 5 + [1]}, weights="w")
    assert list(player.pending) == [3, 4, 5]
    with pytest.raises(ValueError, match="Row 1: .*a row of several pulls"):
        player.update_many({"id": [2, 1], "y": 1.0}, ids="id", revise=True)
    player.revise(2, 1.0)
    assert player.history.y.tolist() == [0] * 5 + [1]


def test_only_the_rows_of_a_history_that_have_no_key_settle_decisions():
    old, _ = waiting([], "")
    old.update_many({"arm": ["z", "m"], "day": [1, 2], "y": [0.1, 0.2]}, key="day")
    old.update_many({"arm": ["a", "m"], "y": [0.3, 0.4]})
    new, _ = waiting([0.5] * 4, "mmza")
    new.update_many(old.history)
    assert list(new.pending) == [1, 2]
    new.revise(0, 0.9)
    assert new.history.y.tolist() == [0.1, 0.2, 0.3, 0.9]
