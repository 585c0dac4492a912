"""Give a policy the arms of one round: the declared arms, or the present candidates of a space.

A space has too many rows to score, so each round has an *offer* of some candidates:

1. the *cover*, of points spread over the whole space, with the points that were lately tried;
2. points near the *leader*, which is the one of those with the highest expected reward;
3. the points at which pulls are pending.

They follow from the posterior, the record and the bandit's seed. So ``scores`` shows those that
``choose`` then meets, and a restored bandit meets the same.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import islice
from typing import NamedTuple

import numpy as np

from pymc_arc.actions.offer import Offer
from pymc_arc.beliefs.knowledge import Knowledge
from pymc_arc.beliefs.protocol import Belief, State
from pymc_arc.engine.permitted import permitted_rows
from pymc_arc.memo import Memo
from pymc_arc.model.observations import Action, Context, RunContexts
from pymc_arc.model.problem import Problem
from pymc_arc.policies.backlog import Backlog, Mask
from pymc_arc.policies.choice import masked
from pymc_arc.policies.protocol import Experience, View
from pymc_arc.policies.restraint import Restraint
from pymc_arc.policies.space_backlog import SpaceBacklog

# With a cover of n points, a round has about 2n candidates. These are the numbers of points lately
# tried and of points near the leader, as shares of n. They are judgements, and were not tuned.
_TRIED_SHARE = 1 / 4
_NEAR_LEADER_SHARE = 3 / 4
_PENDING_SHARE = 1 / 8  # The most pending points, as a share of the belief's limit on candidates.

# The cover is drawn anew at least _RENEWALS times while the number of pulls doubles, and lasts for
# at most _LONGEST_STAY pulls. Renewing it finds new points; keeping it lets a belief reuse what it
# has worked out about them. Both are round numbers.
_RENEWALS = 8
_LONGEST_STAY = 32

# How many leaders, and how many larger offers, are cached with each offer. They affect only speed.
_CACHED_LEADERS = 2
_CACHED_EXTENSIONS = 4


class _Candidates(NamedTuple):
    """An offer, with what has been worked out about it."""

    offer: Offer
    belief: Belief  # The declared belief's twin, whose arms are the offer's rows.
    leaders: Memo  # The leader of these rows, by state and context.
    extensions: Memo  # Other ``_Candidates``, which have these rows and more.


class OfferedExperience:
    """An ``Experience`` like another in all but its arms, which are the rows of an ``offer``."""

    def __init__(self, base: Experience, candidates: _Candidates) -> None:
        self.offer = candidates.offer
        known = base.knowledge
        self.knowledge = Knowledge(
            candidates.belief, known.start, known.state, known.drift, known.doubt
        )
        self.horizon = base.horizon
        self.seed = base.seed
        self.has_means = base.has_means
        self.paces_budgets = base.paces_budgets
        self.played = base.played
        self.recent_contexts = base.recent_contexts
        self.recent_inputs = base.recent_inputs
        self.short_past = base.short_past
        self.spent = base.spent
        self.require_means = base.require_means


def view_of(
    experience: Experience, backlog: Backlog, context: Context | RunContexts, mask: Mask
) -> View:
    """Return what a policy sees. In a space, ``backlog`` is set to count by the new candidates."""
    if isinstance(backlog, SpaceBacklog):
        assert not isinstance(context, RunContexts), "runs in a space are played one at a time"
        experience = offered(experience, context, backlog)
        backlog.turn_to(experience.offer)
    return View(experience, backlog, context, mask)


def action_of(view: View, arm: int) -> Action:
    """Return the action for one of a view's arms: its inputs in a space, or else its position."""
    experience = view.experience
    return experience.offer.point(arm) if isinstance(experience, OfferedExperience) else arm


def flags_of(view: View, actions: Sequence[Action]) -> np.ndarray:
    """Return a flag for each of a view's arms, which is set if it is one of the ``actions``."""
    flags = np.zeros(len(view.backlog.all_allowed), bool)
    if not isinstance(view.experience, OfferedExperience):
        flags[np.array(actions, int)] = True
        return flags
    offer = view.experience.offer
    points = [x for x in actions if isinstance(x, tuple) and not offer.lacks([x])]
    flags[[offer.place(x) for x in points]] = True
    if flags.all():
        raise ValueError(
            f"A round in this space has {len(flags)} candidates, so no more decisions than that "
            "can be `distinct`. Make fewer at once, or leave `distinct` out."
        )
    return flags


def context_key(problem: Problem, context: Context) -> Hashable:
    """Return a cache key for a context. Equality alone misses inputs that only guardrails name."""
    restrictions = problem.restrictions
    return context, None if restrictions is None else restrictions.inputs.key(context)


def offered(
    experience: Experience, context: Context, backlog: Backlog | None = None
) -> OfferedExperience:
    """Return an experience in a space, with this round's candidates as its arms.

    The oldest points that are pending in ``backlog`` are among them, so that those count exactly.
    """
    belief = experience.knowledge.belief
    candidates = _candidates(experience, context)
    if isinstance(backlog, SpaceBacklog):
        pending = islice(backlog.points, int(_PENDING_SHARE * belief.candidates))
        if missing := candidates.offer.lacks(pending):
            rows = candidates.offer.space.allowed(np.array(missing))
            candidates = _extended(belief, candidates, rows.tobytes(), lambda: rows)
    return OfferedExperience(experience, candidates)


def _candidates(experience: Experience, context: Context) -> _Candidates:
    """Return the cover, the points lately tried, and points near the leader of those."""
    belief, state = experience.knowledge.belief, experience.knowledge.state
    space, restrictions = belief.problem.space, belief.problem.restrictions
    assert space is not None
    if space.is_small(belief.candidates):
        return belief.offers.get(None, lambda: _candidates_at(belief, space.every))

    # The points tried are those from before the cover was drawn, so they last as long as it does.
    count, age = space.cover_count(belief.candidates), _age_of_cover(experience.played)
    recent = experience.recent_inputs(age + int(_TRIED_SHARE * count))
    tried = recent[: max(len(recent) - age, 0)]
    seed = experience.seed, experience.played - age

    def cover_and_tried() -> _Candidates:
        cover = space.cover(count, np.random.default_rng(seed))
        return _candidates_at(belief, np.vstack([cover, space.allowed(tried)]))

    coarse = belief.offers.get((seed, tried.tobytes()), cover_and_tried)
    key: Hashable = context
    is_restricted = False
    # A report may leave out inputs that only guardrails name, and then those cannot be applied.
    if restrictions is not None and restrictions.inputs.are_known(context):
        key, is_restricted = context_key(belief.problem, context), True
        if any(x.is_exact for x in restrictions.conditions):
            more = partial(permitted_rows, belief, context, coarse.offer.rows, tried, [*seed, 2])
            coarse = _extended(belief, coarse, key, more)

    def leader_and_state() -> tuple[np.ndarray, State]:
        """The state is cached too, so that no other state can be given its ``id``."""
        means = coarse.belief.summaries.rough_means(state, context)
        if is_restricted:
            means = _restrained_means(OfferedExperience(experience, coarse), context, means)
        best = np.where(np.isnan(means), -np.inf, means).argmax()
        return space.coarse(coarse.offer.rows[best]), state

    leader, _ = coarse.leaders.get((id(state), key), leader_and_state)

    def near_leader() -> np.ndarray:
        rng = np.random.default_rng([*seed, 1])
        return space.around(leader, int(_NEAR_LEADER_SHARE * count), rng)

    return _extended(belief, coarse, leader.tobytes(), near_leader)


def _age_of_cover(played: int) -> int:
    """Return the number of pulls that have been learnt since the cover was last drawn."""
    stay = 2 ** (max(played // _RENEWALS, 1).bit_length() - 1)  # Rounded down to a power of two.
    return played % min(stay, _LONGEST_STAY)


def _restrained_means(experience: Experience, context: Context, means: np.ndarray) -> np.ndarray:
    """Return each row's mean less the price of what it uses, or -inf if it may not be pulled.

    If no row may be pulled, return their chances of being safe, so that the safest one leads.
    """
    restraint = Restraint.of(experience, Backlog(1), context, None)
    if not restraint.allowed.any():
        return restraint.outlook.p_safe
    return masked(means - restraint.price @ restraint.outlook.use, restraint.allowed)


def _candidates_at(belief: Belief, rows: np.ndarray) -> _Candidates:
    assert belief.problem.space is not None
    offer = Offer(belief.problem.space, rows)
    caches = Memo(_CACHED_LEADERS), Memo(_CACHED_EXTENSIONS)
    return _Candidates(offer, belief.at(offer.rows), *caches)


def _extended(
    belief: Belief, candidates: _Candidates, key: Hashable, more_rows: Callable[[], np.ndarray]
) -> _Candidates:
    """Return the candidates with more rows, which are made only if ``key`` is not cached."""
    return candidates.extensions.get(
        key, lambda: _candidates_at(belief, np.vstack([candidates.offer.rows, more_rows()]))
    )
