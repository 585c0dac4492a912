"""Other libraries, each set up for a case at its quickest. Each gives a player of a round."""

import random
from bisect import bisect
from itertools import accumulate

import numpy as np


def mabwiser(case):
    from mabwiser.mab import MAB, LearningPolicy

    learner = MAB(list(range(case.outcomes.shape[1])), LearningPolicy.ThompsonSampling())
    learner.fit([], [])

    def step(context, outcomes):
        arm = learner.predict()
        learner.partial_fit([arm], [outcomes[arm]])

    return step


def bayesianbandits(case):
    """Thompson sampling, with a learner for each arm if there is a context, or else one for all."""
    import bayesianbandits as bb

    def learner():
        return bb.BayesianGLM(alpha=1.0) if case.is_binary else bb.NormalRegressor(1.0, 1.0)

    count, no_context = case.outcomes.shape[1], np.ones((1, 1))
    if case.contexts is None:
        table = np.ascontiguousarray(case.features.T)[None]
        agent = bb.LipschitzContextualAgent(
            [bb.Arm(i) for i in range(count)],
            bb.ThompsonSampling(),
            bb.FunctionArmFeaturizer(lambda _, arms: table if len(arms) > 1 else table[:, :, arms]),
            learner(),
            random_seed=0,
        )
    else:
        arms = [bb.Arm(i, learner=learner()) for i in range(count)]
        agent = bb.ContextualAgent(arms, bb.ThompsonSampling(), random_seed=0)

    def step(context, outcomes):
        row = no_context if context is None else context[None]
        [arm] = agent.pull(row)
        agent.update(row, np.array([outcomes[arm]]))

    return step


def _features(values):
    return " ".join(f"f{j}:{values[j]:.4f}" for j in np.flatnonzero(values))


def vowpal_wabbit(case):
    """SquareCB on examples that are parsed once. Only a context, and the chosen arm with its
    label, are parsed in a round.
    """
    from vowpalwabbit import Example, Workspace

    count, rng = case.outcomes.shape[1], random.Random(0)
    own = (
        [f"a{i}" for i in range(count)] if case.features is None else map(_features, case.features)
    )
    lines = [f"|a {x}" for x in own]
    crossed = "" if case.contexts is None else " -q ca"
    learner = Workspace(f"--cb_explore_adf --squarecb --quiet{crossed}")
    arms = [Example(learner, line) for line in lines]

    def step(context, outcomes):
        shared = [] if context is None else [Example(learner, f"shared |c {_features(context)}")]
        chances = learner.predict(shared + arms)
        arm = min(bisect(list(accumulate(chances)), rng.random()), count - 1)
        labelled = Example(learner, f"0:{-outcomes[arm]}:{chances[arm]} {lines[arm]}")
        learner.learn([*shared, *arms[:arm], labelled, *arms[arm + 1 :]])

    return step
