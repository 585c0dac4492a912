"""Bandits over real data: reaction conditions, and two classification tasks.

Each function plays one policy, and returns a row of results for each run.
"""

import numpy as np
import pandas as pd
import pymc as pm

import pymc_arc as arc


def buchwald_hartwig(data, policy, runs, rng, pulls=100):
    """A pull of a ligand and a base draws one of their 300 yields, without replacement."""
    frame = pd.read_csv(data / "buchwald_hartwig.csv")
    yields = {arm: x.to_numpy() / 100 for arm, x in frame.groupby(["ligand", "base"])["yield"]}
    with pm.Model(coords={x: sorted(set(frame[x])) for x in ("ligand", "base")}) as model:
        mean = pm.Normal("mean", 0.5, 0.25) + pm.Normal("pair", 0, 0.05, dims=("ligand", "base"))
        mean += pm.Normal("of_ligand", 0, 0.1, dims="ligand")[:, None]
        pm.Normal(
            "y", mean + pm.Normal("of_base", 0, 0.1, dims="base"), 0.25, dims=("ligand", "base")
        )
    start = arc.Bandit(model, ("ligand", "base"), outcome="y", policy=policy, horizon=pulls)
    means = pd.Series({arm: x.mean() for arm, x in yields.items()})
    shortfall, rows = (means.max() - means).to_dict(), []
    for _ in range(runs):
        bandit, regret = start.copy(rng), 0.0
        left = {arm: list(rng.permutation(x)) for arm, x in yields.items()}
        for _ in range(pulls):
            decision = bandit.choose()
            bandit.update(decision, left[decision.arm].pop())
            regret += shortfall[decision.arm]
        named = bandit.scores()["expected_reward"].idxmax()
        rows.append({"regret": regret, "right": shortfall[named] == 0})
    return pd.DataFrame(rows)


def _classify(features, expected, draw, prior_sd, noise, policy, runs, rounds, rng, learnt=None):
    """Each arm's reward is linear in the features. Those not ``learnt`` are known to earn 0."""
    arms = expected.shape[1]
    which = np.eye(arms)[:, slice(None) if learnt is None else learnt]
    with pm.Model(coords={"arm": range(arms)}) as model:
        x = pm.Data("x", features[0])
        slopes = pm.Normal("slopes", 0, prior_sd, shape=(which.shape[1], features.shape[1]))
        pm.Normal("y", which @ (slopes @ x), noise, dims="arm")
    start = arc.Bandit(
        model, "arm", outcome="y", context={"x": None}, policy=policy, horizon=rounds
    )
    rows = []
    for _ in range(runs):
        bandit, regret = start.copy(rng), 0.0
        for row in rng.integers(len(features), size=rounds):
            decision = bandit.choose({"x": features[row]})
            bandit.update(decision, draw(expected[row, decision.arm]))
            regret += expected[row].max() - expected[row, decision.arm]
        rows.append({"regret": regret})
    return pd.DataFrame(rows)


def mushroom(data, policy, runs, rng, rounds=2000):
    """Passing earns 0. Eating earns 5, or for a poisonous one 5 or -35 with equal odds."""
    frame = pd.read_csv(data / "mushroom.csv", dtype=str, keep_default_na=False)
    features = pd.get_dummies(frame.drop(columns="class")).to_numpy(float)
    expected = np.outer(np.where(frame["class"] == "edible", 5.0, -15.0), [0, 1])

    def draw(mean):
        return rng.choice([5.0, -35.0]) if mean < 0 else mean

    return _classify(features, expected, draw, 3, 10, policy, runs, rounds, rng, learnt=[1])


def shuttle(data, policy, runs, rng, rounds=1000):
    """Naming the right class earns 1."""
    frame = pd.read_csv(data / "shuttle.csv")
    expected, sensors = pd.get_dummies(frame["class"]).to_numpy(float), frame.drop(columns="class")
    features = ((sensors - sensors.mean()) / sensors.std()).assign(one=1.0).to_numpy()
    return _classify(features, expected, float, 0.3, 0.3, policy, runs, rounds, rng)
