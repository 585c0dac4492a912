"""Give a policy the arms of one round: a table's own, or the present candidates of a space.

The candidates follow from the posterior, the record and the bandit's seed. So ``scores`` shows
those that ``choose`` then meets, and a restored bandit meets the same.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from pymc_arc.actions.offer import Offer
from pymc_arc.beliefs.knowledge import Knowledge
from pymc_arc.beliefs.protocol import Belief
from pymc_arc.engine.permitted import permitted_rows
from pymc_arc.memo import Memo
from pymc_arc.model.observations import Action, Context
from pymc_arc.policies.backlog import Backlog, Mask
from pymc_arc.policies.choice import masked
from pymc_arc.policies.protocol import Experience, View
from pymc_arc.policies.restraint import Restraint
from pymc_arc.policies.space_backlog import SpaceBacklog

_TRIED_SHARE = 8  # The points lately tried, and those pending, each get one in so many places.
# The covering points are drawn anew at least so often while the number of pulls doubles, and stay
# for at most so many pulls. Meanwhile a belief keeps what it has worked out about them.
_RENEWALS, _LONGEST_STAY = 8, 32
_EXTENSIONS = 4


class _Made(NamedTuple):
    offer: Offer
    belief: Any  # Over the offer's rows.
    leaders: Memo  # By state and context.
    extensions: Memo  # The same with more rows.


class Offered:
    """An experience whose arms are the candidates of an offer."""

    def __init__(self, whole: Experience, made: _Made) -> None:
        own, self.offer = whole.knowledge, made.offer
        self.knowledge = Knowledge(made.belief, own.start, own.state, own.drift, own.doubt)
        self.horizon, self.seed, self.played = whole.horizon, whole.seed, whole.played
        self.has_means, self.require_means = whole.has_means, whole.require_means
        self.recent_contexts, self.recent_inputs = whole.recent_contexts, whole.recent_inputs
        self.paces, self.spent, self.short_past = whole.paces, whole.spent, whole.short_past


def view_of(experience: Experience, backlog: Backlog, context: Any, mask: Mask) -> View:
    """Return what a policy sees. In a space, this turns the backlog to the candidates."""
    if isinstance(backlog, SpaceBacklog):
        experience = offered(experience, context, backlog)
        backlog.turn_to(experience.offer)
    return View(experience, backlog, context, mask)


def action_of(view: View, arm: int) -> Action:
    """Return what it is to choose one of a view's arms."""
    return view.experience.offer.point(arm) if isinstance(view.experience, Offered) else arm


def flags_of(view: View, actions: Sequence[Any]) -> np.ndarray:
    """Return which of a view's arms are among some actions."""
    flags = np.zeros(len(view.backlog.every), bool)
    if not isinstance(view.experience, Offered):
        flags[actions] = True
        return flags
    offer = view.experience.offer
    flags[[offer.place(x) for x in actions if not offer.lacks([x])]] = True
    if flags.all():
        raise ValueError(
            f"A round in this space has {len(flags)} candidates, so no more decisions than that "
            "can be `distinct`. Make fewer at once, or leave `distinct` out."
        )
    return flags


def offered(
    experience: Experience, context: Context, backlog: SpaceBacklog | None = None
) -> Offered:
    """The points at which pulls are pending are candidates too, so that they count exactly."""
    belief = experience.knowledge.belief
    made = _candidates(experience, context)
    waiting = islice(backlog.points, belief.candidates // _TRIED_SHARE) if backlog else ()
    if more := made.offer.lacks(waiting):
        rows = belief.problem.space.allowed(np.array(more))
        made = _extended(belief, made, rows.tobytes(), lambda: rows)
    return Offered(experience, made)


def _candidates(experience: Experience, context: Context) -> _Made:
    """Return points that cover the space, those lately tried, and points round their leader."""
    belief, state = experience.knowledge.belief, experience.knowledge.state
    space = belief.problem.space
    if space.is_small(belief.candidates):
        return belief.offers.get(None, lambda: _over(belief, space.every))
    count, played = space.cover_count(belief.candidates), experience.played
    stay = 2 ** (max(played // _RENEWALS, 1).bit_length() - 1)
    since = played % min(stay, _LONGEST_STAY)
    tried = experience.recent_inputs(since + count * 2 // _TRIED_SHARE)
    tried, seed = tried[: max(len(tried) - since, 0)], (experience.seed, played - since)

    def covering() -> _Made:
        cover = space.cover(count, np.random.default_rng(seed))
        return _over(belief, np.vstack([cover, space.allowed(tried)]))

    def centre() -> tuple[np.ndarray, Any]:
        means = first.belief.summaries.rough_means(state, context)
        if is_bound:
            means = _within_restraint(Offered(experience, first), context, means)
        best = np.where(means > -np.inf, means, -np.inf).argmax()
        return space.coarse(first.offer.rows[best]), state

    def refining() -> np.ndarray:
        return np.asarray(space.around(leader, count * 3 // 4, np.random.default_rng([*seed, 1])))

    first = belief.offers.get((seed, tried.tobytes()), covering)
    own = belief.problem.restrictions
    key: tuple[Hashable, ...] = (context,)
    if is_bound := own is not None and own.inputs.are_known(context):
        key, cover = (context, own.inputs.key(context)), first.offer.rows
        if any(x.is_exact for x in own.conditions):
            more = partial(permitted_rows, belief, context, cover, tried, [*seed, 2])
            first = _extended(belief, first, key, more)
    leader, _ = first.leaders.get((id(state), *key), centre)
    return _extended(belief, first, leader.tobytes(), refining)


def _within_restraint(experience: Offered, context: Context, means: np.ndarray) -> np.ndarray:
    """Return the means of the rows that may be pulled, less the price of what they use."""
    restraint = Restraint.of(experience, Backlog(1), context, None)
    if not restraint.allowed.any():
        return restraint.outlook.p_safe
    return masked(means - restraint.price @ restraint.outlook.use, restraint.allowed)


def _over(belief: Belief, rows: np.ndarray) -> _Made:
    offer = Offer(belief.problem.space, rows)
    return _Made(offer, belief.at(offer.rows), Memo(2), Memo(_EXTENSIONS))


def _extended(belief: Belief, made: _Made, key: Hashable, rows: Callable[[], np.ndarray]) -> _Made:
    return made.extensions.get(key, lambda: _over(belief, np.vstack([made.offer.rows, rows()])))
