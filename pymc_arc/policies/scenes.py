"""The rounds in which what is learnt now will pay off. The latest ones stand in for them."""

from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple, cast

import numpy as np

from pymc_arc.beliefs.doubt import NO_DOUBT
from pymc_arc.beliefs.reward_dynamics import Coupled, RewardDynamics, Separate, after_pending
from pymc_arc.errors import ModelError
from pymc_arc.model.observations import Context, as_contexts
from pymc_arc.policies.round import Mask, Round

_HOPELESS = -1e120


class Scene(NamedTuple):
    """The rewards at one context, with the evidence of a pull made at the present one."""

    arms: RewardDynamics
    available: Mask
    share: float

    def playable(self) -> RewardDynamics:
        """Nothing is gained by learning that an arm is good, where it cannot be played."""
        if self.available is None:
            return self.arms
        return self.arms._replace(mean=np.where(self.available, self.arms.mean, _HOPELESS))


def averaged(scenes: Sequence[Scene], values: Sequence[np.ndarray]) -> np.ndarray:
    return np.tensordot([x.share for x in scenes], values, 1) if scenes[1:] else values[0]


def _tally(contexts: Sequence[Context], masks: Sequence[Mask]) -> list[tuple[Context, Mask, float]]:
    """The distinct pairs and their shares, the present first. The shorter list is repeated."""
    keys = [None if x is None else x.tobytes() for x in masks]
    by_key, size = dict(zip(keys, masks)), max(len(contexts), len(masks))
    counts = Counter((contexts[i % len(contexts)], keys[i % len(keys)]) for i in range(size))
    return [(context, by_key[key], count / size) for (context, key), count in counts.items()]


def by_availability(now: Round, arms: RewardDynamics, future: int) -> list[Scene]:
    """The same rewards under the present mask, and under the ``future`` latest."""
    if not (now.masks and future):
        return [Scene(arms, now.available, 1.0)]
    masks = [now.available, *now.masks[::-1][:future]]
    return [Scene(arms, mask, share) for _, mask, share in _tally([()], masks)]


def anticipated(now: Round, future: int) -> list[Scene]:
    """The present round and the ``future`` latest, under the policy's doubt, and as they will be
    when the pending pulls are back.
    """
    try:
        if now.context:
            return _over_contexts(now, future)
        arms = now.doubt.reward_dynamics(now.belief, now.state, ())
    except ModelError:  # A wider prior may give the reward no mean.
        if now.doubt is NO_DOUBT:
            raise
        return anticipated(now._replace(doubt=NO_DOUBT), future)
    for waiting in now.pending:
        arms = _after([arms], waiting.pulls)[0]
    return by_availability(now, arms, future) if now.masks else [Scene(arms, now.available, 1.0)]


def _over_contexts(now: Round, future: int) -> list[Scene]:
    recent = as_contexts(now.recent(future)[::-1])
    pairs = _tally([now.context, *recent], [now.available, *now.masks[::-1][:future]])
    pulled = list(dict.fromkeys([now.context, *(x.context for x in now.pending)]))
    contexts = list(dict.fromkeys([*pulled, *(context for context, _, _ in pairs)]))
    found = dict(
        zip(contexts, now.doubt.coupled_dynamics(now.belief, now.state, contexts, len(pulled)))
    )
    each = [found[x]._replace(evidence=found[now.context].evidence) for x, _, _ in pairs]
    if now.pending:
        each = after_pending(each, [(found[x.context].evidence, x.pulls) for x in now.pending])
    return [Scene(arms, mask, share) for arms, (_, mask, share) in zip(each, pairs)]


def after(scenes: Sequence[Scene], pulls: np.ndarray) -> list[Scene]:
    """The same once more pulls, made in the present round, have come back."""
    return [x._replace(arms=y) for x, y in zip(scenes, _after([x.arms for x in scenes], pulls))]


def _after(each: Sequence[RewardDynamics], pulls: np.ndarray) -> Sequence[RewardDynamics]:
    if isinstance(first := each[0], Separate):
        return [first.after(pulls)] * len(each)
    return after_pending(cast(Sequence[Coupled], each), [(first.evidence, pulls)])
