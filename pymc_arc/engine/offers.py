"""Give a policy the arms of one round: a table's own, or the present candidates of a space.

The candidates follow from the posterior, the record and the bandit's seed. So ``scores`` shows
those that ``choose`` then meets, and a restored bandit meets the same.
"""

from collections.abc import Sequence
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from pymc_arc.actions.offer import Offer
from pymc_arc.beliefs.knowledge import Knowledge
from pymc_arc.model.observations import Action, Context, Point
from pymc_arc.policies.backlog import Backlog, Mask
from pymc_arc.policies.protocol import Experience, View
from pymc_arc.policies.space_backlog import SpaceBacklog

_TRIED_SHARE = 8  # The points lately tried, and those pending, each get one in so many places.


class _Made(NamedTuple):
    offer: Offer
    belief: Any  # Over the offer's rows.
    held: Any  # What the key has the id of.


class Offered:
    """An experience whose arms are the candidates of an offer."""

    def __init__(self, whole: Experience, made: _Made) -> None:
        own, self.offer = whole.knowledge, made.offer
        self.knowledge = Knowledge(made.belief, own.start, own.state, own.drift, own.doubt)
        self.horizon, self.seed, self.played = whole.horizon, whole.seed, whole.played
        self.has_means, self.require_means = whole.has_means, whole.require_means
        self.recent_contexts, self.recent_inputs = whole.recent_contexts, whole.recent_inputs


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
        made = belief.offers.get((id(made), *more), lambda: _with_more(belief, made, more))
    return Offered(experience, made)


def _candidates(experience: Experience, context: Context) -> _Made:
    belief, state = experience.knowledge.belief, experience.knowledge.state
    space, most, seed = belief.problem.space, belief.candidates, experience.seed

    def make() -> _Made:
        tried = experience.recent_inputs(space.cover_count(most) * 2 // _TRIED_SHARE)
        rng = np.random.default_rng([seed, experience.played])
        offer = Offer.made(space, most, tried, belief.rough_means(state, context, rng), rng)
        return _Made(offer, belief.at(offer.rows), state)

    key = None if space.is_small(most) else (id(state), experience.played, seed, context)
    return belief.offers.get(key, make)


def _with_more(belief: Any, made: _Made, points: list[Point]) -> _Made:
    space = made.offer.space
    offer = Offer(space, np.vstack([made.offer.rows, space.allowed(np.array(points))]))
    return _Made(offer, belief.at(offer.rows), made)
