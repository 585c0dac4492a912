"""Time one decision plus one update against other libraries: python examples/benchmarks/speed.py

Needs the "benchmarks" extra. Ours and theirs take turns, on one thread, through public calls.
Each turn is a new learner playing 2,000 rounds; the median over turns of the mean is printed.
"""

import argparse
import time

import numpy as np
import pymc as pm
from scipy.special import expit
from threadpoolctl import threadpool_limits

import pymc_arc as arc

ROUNDS = 2000


def bernoulli(rng):
    with pm.Model(coords={"arm": range(10)}) as model:
        pm.Bernoulli("y", pm.Beta("p", 1, 1, dims="arm"), dims="arm")
    return model, "arm", None, rng.random((ROUNDS, 10)) < rng.random(10)


def gaussian(rng):
    with pm.Model(coords={"arm": range(50)}) as model:
        pm.Normal("y", pm.Normal("mu", dims="arm"), 1, dims="arm")
    return model, "arm", np.eye(50), rng.normal(rng.normal(size=50), 1, (ROUNDS, 50))


def linear(rng):
    features = rng.normal(size=(50, 50)) / np.sqrt(50)
    with pm.Model() as model:
        pm.Normal("y", pm.Data("x", features) @ pm.Normal("b", shape=50), 1)
    return (
        model,
        {"x": features},
        features,
        rng.normal(features @ rng.normal(size=50), 1, (ROUNDS, 50)),
    )


def logistic(rng):
    features = rng.normal(size=(50, 20)) / np.sqrt(20)
    with pm.Model() as model:
        pm.Bernoulli("y", logit_p=pm.Data("x", features) @ pm.Normal("b", shape=20))
    return (
        model,
        {"x": features},
        features,
        rng.random((ROUNDS, 50)) < expit(features @ rng.normal(size=20)),
    )


def ours(bandit):
    def step(outcomes):
        decision = bandit.choose()
        bandit.update(decision, outcomes[decision.arm])

    return step


def mabwiser(count):
    from mabwiser.mab import MAB, LearningPolicy

    learner = MAB(list(range(count)), LearningPolicy.ThompsonSampling())
    learner.fit([], [])

    def step(outcomes):
        arm = learner.predict()
        learner.partial_fit([arm], [outcomes[arm]])

    return step


def bayesianbandits(features, binary):
    import bayesianbandits as bb

    table, context = np.ascontiguousarray(features.T)[None], np.ones((1, 1))
    agent = bb.LipschitzContextualAgent(
        [bb.Arm(i) for i in range(len(features))],
        bb.ThompsonSampling(),
        bb.FunctionArmFeaturizer(lambda _, arms: table if len(arms) > 1 else table[:, :, arms]),
        bb.BayesianGLM(alpha=1.0) if binary else bb.NormalRegressor(alpha=1.0, beta=1.0),
        random_seed=0,
    )

    def step(outcomes):
        [arm] = agent.pull(context)
        agent.update(context, np.array([outcomes[arm]]))

    return step


def vowpal_wabbit(count, features):
    """SquareCB. Arms with no features of their own use its fixed set of actions."""
    from vowpalwabbit import Workspace

    rng = np.random.default_rng(0)
    if features is None:
        lines = [f"| a{i}" for i in range(count)]
    else:
        lines = [
            "| " + " ".join(f"f{j}:{row[j]:.4f}" for j in np.flatnonzero(row)) for row in features
        ]
    learner = Workspace("--cb_explore_adf --squarecb --quiet")

    def step(outcomes):
        chances = np.array(learner.predict(lines))
        arm = min(int(np.searchsorted(chances.cumsum(), rng.random())), count - 1)
        label = f"0:{-outcomes[arm]}:{chances[arm]} {lines[arm]}"
        learner.learn([*lines[:arm], label, *lines[arm + 1 :]])

    return step


def microseconds(step, outcomes):
    begun = time.perf_counter()
    for row in outcomes:
        step(row)
    return 1e6 * (time.perf_counter() - begun) / len(outcomes)


def compare(case, turns, with_vowpal_wabbit):
    """Microseconds a round for ARC and for its peer, their ratio, and Vowpal Wabbit's."""
    model, arms, features, outcomes = case(np.random.default_rng(0))
    count, binary, outcomes = outcomes.shape[1], outcomes.dtype == bool, (1 * outcomes).tolist()
    bandit = arc.Bandit(model, arms, outcome="y", horizon=ROUNDS, random_seed=0, compile=True)
    players = [
        lambda: ours(bandit.copy()),
        lambda: mabwiser(count) if features is None else bayesianbandits(features, binary),
    ]
    for player in players:
        microseconds(player(), outcomes[:20])  # Compilation is measured in startup.py.
    times = np.array(
        [[microseconds(player(), outcomes) for player in players] for _ in range(turns)]
    )
    wabbit = (
        microseconds(vowpal_wabbit(count, features), outcomes) if with_vowpal_wabbit else np.nan
    )
    return *np.median(times, axis=0), np.median(times[:, 1] / times[:, 0]), wabbit


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--turns", type=int, default=7)
    parser.add_argument("--no-vowpal-wabbit", action="store_true")
    args = parser.parse_args()
    print(f"PyMC {pm.__version__}")
    print("| Case | ARC (µs) | Peer (µs) | Ratio | Target | Vowpal Wabbit (µs) |")
    print("|---|---|---|---|---|---|")
    with threadpool_limits(1):
        for case, target in [(bernoulli, 5), (gaussian, 8), (linear, 5), (logistic, 3)]:
            own, peer, ratio, wabbit = compare(case, args.turns, not args.no_vowpal_wabbit)
            print(
                f"| {case.__name__} | {own:.1f} | {peer:.0f} | {ratio:.1f} "
                f"| {target} | {wabbit:.0f} |",
                flush=True,
            )


if __name__ == "__main__":
    main()
