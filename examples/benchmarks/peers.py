"""Other libraries, each set up for a case at its quickest. Each gives a player of a round."""

import random
from bisect import bisect
from collections import deque
from itertools import accumulate, compress

import numpy as np


def mabwiser(case):
    from mabwiser.mab import MAB, LearningPolicy

    learner = MAB(list(range(case.outcomes.shape[1])), LearningPolicy.ThompsonSampling())
    learner.fit([], [])

    def step(context, outcomes, mask):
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

    def step(context, outcomes, mask):
        row = no_context if context is None else context[None]
        [arm] = agent.pull(row)
        agent.update(row, np.array([outcomes[arm]]))

    return step


def _features(values):
    return " ".join(f"f{j}:{values[j]:.4f}" for j in np.flatnonzero(values))


def vowpal_wabbit(case, pending=0):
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
    arms, waiting = [Example(learner, line) for line in lines], deque()

    def step(context, outcomes, mask):
        shared = [] if context is None else [Example(learner, f"shared |c {_features(context)}")]
        allowed = range(count) if mask is None else [*compress(range(count), mask.tolist())]
        offered = arms if mask is None else [arms[i] for i in allowed]
        chances = learner.predict(shared + offered)
        place = min(bisect(list(accumulate(chances)), rng.random()), len(offered) - 1)
        label = f"0:{-outcomes[allowed[place]]}:{chances[place]} {lines[allowed[place]]}"
        waiting.append([*shared, *offered[:place], Example(learner, label), *offered[place + 1 :]])
        if len(waiting) > pending:
            learner.learn(waiting.popleft())

    return step
