"""Asymptotic Randomised Control, the method of Samuel Cohen and Tanut Treetanthiploet."""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf
from typing import Any

import numpy as np

from pymc_arc.beliefs.factors import Factors
from pymc_arc.beliefs.knowledge import Knowledge
from pymc_arc.beliefs.protocol import Belief
from pymc_arc.beliefs.reward_dynamics import Separate
from pymc_arc.errors import ModelError
from pymc_arc.graphs.kernel import as_graph
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.observations import Contexts, alone
from pymc_arc.model.values import flag, real_number, whole_number
from pymc_arc.policies import floor, rule, temperature
from pymc_arc.policies.choice import NO_SCORE, floored
from pymc_arc.policies.protocol import View
from pymc_arc.policies.restraint import Restraint
from pymc_arc.policies.smooth_max import SmoothMax, check_smooth_max, shannon
from pymc_arc.policies.step import ARM, BY_ARM, CHANCE, definition, step
from pymc_arc.policies.strategy import Choice, Scores, Strategy
from pymc_arc.policies.worth import worth_of

_MEASURED = 256  # The most contexts at which an approximate route measures pulls chosen elsewhere.


@dataclass(frozen=True, kw_only=True)
class ARC(Strategy):
    """Score each arm by α = f + W L: its expected reward, plus a premium for what it teaches.

    L is the second-order gain, from one pull, in a smooth maximum of the expected rewards, and W
    is the number of rounds left in which to use that gain, discounted by how long it lasts.

    Parameters
    ----------
    temperature : "auto", float or callable
        λ, the width of the smooth maximum, in units of reward. A callable takes PyTensor variables
        ``(m, d)``. The default gives each arm its own, from the sd of its gap to the leader.
    rho : float, optional
        Selects the paper's λ = ρ‖d‖, with the operator norm.
    discount : float, optional
        β, in (0, 1).
    randomize : bool
        Draw from ν(α), rather than take the highest score with ties broken at random.
    smooth_max : callable
        S, a function of a PyTensor vector, such as ``shannon`` or ``two_scale``.
    min_probability : float or dict
        The least probability of each available arm, for logs that will be evaluated later. A dict
        by label gives a floor to just those arms, as for a control that is to keep its share.
    future_contexts : int
        How many of the latest contexts, and lists of available arms, stand in for the rounds in
        which learning will pay off. With 0, learning is valued by the present round alone.
    doubt : float
        The chance that the prior is too sure of itself. It moves the premium and the choice, and
        never the posterior. With 0, ``rho`` or a set ``temperature``, the model is taken at its
        word.
    goal : {"total", "best"}
        "best" plays to name the best arm at the end, whatever is earned on the way: it pulls the
        arm with the largest L, or under budgets, the largest for what it uses.

    Examples
    --------
    >>> player = arc.Bandit(model, "arm", outcome="y", policy=arc.ARC(goal="best"))
    >>> decision = player.choose()
    """

    temperature: Any = "auto"
    rho: float | None = None
    discount: float | None = None
    randomize: bool = False
    smooth_max: SmoothMax = shannon
    min_probability: float | Mapping[Hashable, float] = field(default=0, hash=False)
    future_contexts: int = 16
    doubt: float = 0.1
    goal: str = "total"

    def __post_init__(self) -> None:
        temperature.check(self.temperature, self.rho)
        if self.discount is not None:
            real_number(self.discount, "discount", 0, 1)
        object.__setattr__(self, "min_probability", floor.checked(self.min_probability))
        whole_number(self.future_contexts, "future_contexts", 0)
        if real_number(self.doubt, "doubt", 0, 1, closed=True) == 1:
            raise ValueError("`doubt` must be less than 1, or the prior would count for nothing.")
        if not isinstance(self.goal, str) or self.goal not in ("total", "best"):
            raise ValueError(f"`goal` must be 'total' or 'best'; got {self.goal!r}.")
        flag(self.randomize, "randomize")
        if self.smooth_max is not shannon:
            check_smooth_max(self.smooth_max)

    @cached_property
    def _options(self) -> rule.Options:
        per_arm, best = self.rho is None and isinstance(self.temperature, str), self.goal == "best"
        return rule.Options(
            self.smooth_max, per_arm, bool(self.randomize), best, int(self.future_contexts)
        )

    @cached_property
    def _doubt(self) -> float:
        return float(self.doubt) if self._options.per_arm else 0.0

    @cached_property
    def _numbers(self) -> tuple[float, float, float]:
        for_all = 0 if isinstance(self.min_probability, Mapping) else self.min_probability
        return float(self.discount or 1), self._doubt, float(for_all)

    @property
    def names_best(self) -> bool:
        return self._options.names_best

    def admit(self, belief: Belief) -> float:
        super().admit(belief)
        floor.by_arm(self.min_probability, belief.problem)
        return self._doubt

    def choose(self, view: View, rng: np.random.Generator) -> Choice:
        if view.restraint is not None and view.pace is not None:
            return super().choose(view, rng)
        found, *information = self._decided(view, view.experience.knowledge, rng.random())
        is_kept = information and view.knowledge.belief.keeps_information
        return int(found.item(ARM)), found.item(CHANCE), information[0] if is_kept else None

    def play(self, view: View, rng: np.random.Generator) -> Any:
        if view.pace is not None:
            return super().play(view, rng)
        uniform = rng.random(view.backlog.pulls.shape[:-1] or None)
        return self._decided(view, view.knowledge, uniform)[0][..., ARM].astype(np.intp)[()]

    def probabilities(self, view: View) -> np.ndarray:
        return self._by_arm(view, view.knowledge.doubting(self._doubt))[2]

    def scores(self, view: View) -> Scores:
        """Where doubt or the goal moves f, the difference is shown as part of the premium."""
        knowledge = view.knowledge.doubting(self._doubt)
        (f, premium, probability), mean = self._by_arm(view, knowledge), view.dynamics.mean
        if self._options.names_best:
            premium = premium + (mean.max(axis=-1, keepdims=True) - mean)
        elif knowledge.doubt.power != 1:
            premium = premium + (f - mean)
        return Scores(mean, premium, probability)

    def _by_arm(self, view: View, knowledge: Knowledge) -> list[np.ndarray]:
        found = self._decided(view, knowledge, 0.0)[0][..., BY_ARM:]
        count = found.shape[-1] // 3
        f, premium, probability = (found[..., k * count : (k + 1) * count] for k in range(3))
        return [f, premium, self._paced(view, f + premium, probability)]

    def _paced(self, view: View, score: np.ndarray, probability: np.ndarray) -> np.ndarray:
        """The floors come first, and the rest of the pulls keep to what they leave of the pace."""
        if (pace := view.pace) is None:
            return probability
        if self.min_probability:
            least = self._floor(view)
            pace, free = pace.beyond(least), max(1 - least.sum(), 1e-300)
            probability = np.maximum(probability - least, 0.0) / free
        found = pace.kept(probability) if self.randomize else pace.best(score).shares
        return floored(found, least) if self.min_probability else found

    def _floor(self, view: View) -> np.ndarray:
        return floor.by_arm(self.min_probability, view.knowledge.belief.problem) * view.allowed

    def graphs(self, view: View) -> dict[str, Tensor]:
        """Return the rule at this view as graphs of m and d, with the model taken at its word."""
        knowledge, contexts = view.knowledge.doubting(0.0), self._contexts(view)
        coordinates, (factors, _) = knowledge.belief.coordinates, knowledge.doubted(contexts)
        floor.require_room(self.min_probability, view.allowed)
        _require_known_restraint(view)
        if contexts is not None:  # Whatever has yet to be measured is measured as the bandit would.
            _information(view, view.knowledge, factors, contexts)
        usual, extras = replace(self, doubt=0)._inputs(
            view, knowledge, factors, contexts, coordinates.symbols
        )
        inputs = rule.Inputs(*map(as_graph, usual), **{k: as_graph(x) for k, x in extras.items()})
        inputs = inputs if view.backlog.count else inputs._replace(pending=None)
        arms = coordinates.arms(knowledge.state, contexts)
        options = self._options._replace(crowded=bool(knowledge.belief.problem.space))
        f, gain, premium, width, probability = rule.decide(arms, inputs, options, rule.Layout())
        premium = premium + (f.max() - f) if self._options.names_best else premium
        named = dict(zip("md", coordinates.symbols)) | {"f": f, "L": gain, "temperature": width}
        return named | {"premium": premium, "score": f + premium, "probability": probability}

    def _decided(self, view: View, knowledge: Knowledge, uniform: Any) -> Sequence[np.ndarray]:
        """Run the decision function. Every other method comes here."""
        if not view.experience.has_means:
            view.experience.require_means()
        contexts = self._contexts(view) if view.context else None
        try:
            factors, values = knowledge.doubted(contexts)
            usual, extras = self._inputs(view, knowledge, factors, contexts)
            key = self._options, view.backlog.kind, *extras
            if (run := factors.sequels.get(key)) is None:
                run = factors.sequels[key] = step(factors, self._options, view, extras)
            found = run(*values, uniform, *usual, *extras.values())
            if found[0].item(CHANCE) > 0 if found[0].ndim == 1 else (found[0][:, CHANCE] > 0).all():
                return found
            floor.require_room(self.min_probability, view.allowed)
            # This names the arm, if an expected reward is the cause.
            knowledge.belief.evaluated((factors, values))
            raise ValueError(NO_SCORE)
        except ModelError:  # A wider prior may give the reward no mean, where the user's does.
            if np.all(knowledge.doubt.power == 1):
                raise
        at_word = knowledge.doubt._replace(power=1.0, state=None)
        return self._decided(view, knowledge.at(knowledge.state, at_word), uniform)

    def _contexts(self, view: View) -> Contexts:
        """Return the present context, and then the latest. If there are more masks to be paired
        with them, they are repeated.
        """
        if (present := alone(view.context)) is None:
            return None
        latest = view.experience.recent_contexts(self.future_contexts)[..., ::-1, :]
        contexts = np.concatenate((present, latest), -2)
        if (count := contexts.shape[-2]) <= self.future_contexts and not self._options.names_best:
            masks = 1 + min(len(view.backlog.latest), self.future_contexts)
            return contexts.take(np.arange(max(masks, count)) % count, -2)
        return contexts

    def _inputs(
        self,
        view: View,
        knowledge: Knowledge,
        factors: Factors,
        contexts: Contexts,
        point: Any = None,
    ) -> tuple[tuple[Any, ...], dict[str, Any]]:
        """Return the values of the rule's ``Inputs``: the usual ones in order, and any others by
        name. If the ``point`` (m, d) is given as symbols, those that depend on it are graphs.
        """
        backlog = view.backlog
        pending, scale, extras = backlog.pulls, knowledge.doubt.noise, {}
        if contexts is not None:
            pending, extras["contexts"] = _information(view, knowledge, factors, contexts), contexts
        if not self._options.per_arm:
            scale = temperature.value(self.temperature, self.rho, view, point)
            if in_full := definition(knowledge, view.context, self.smooth_max):
                point = point or knowledge.belief.coordinates.at(knowledge.state, view.context)
                counted = view.allowed | self._options.names_best
                [extras["definition"]] = in_full(*point, scale, counted)
        elif knowledge.drift is not None:
            extras["survival"] = knowledge.survival(isinstance(factors.arms, Separate))
        if type(self.min_probability) is dict:
            extras["floors"] = floor.by_arm(self.min_probability, knowledge.belief.problem)
        if view.restraint is not None:
            extras |= self._restrained(view, view.restraint)
        return (
            pending,
            backlog.every if view.mask is None else view.mask,
            backlog.latest,
            float(view.played),
            float(view.experience.horizon or inf),
            factors.unknowns,
            scale,
            *self._numbers,
        ), extras

    def _restrained(self, view: View, restraint: Restraint) -> dict[str, np.ndarray]:
        """Return the rule's inputs that guardrails and budgets give."""
        found = {"offered": restraint.offered}
        outlook, own = restraint.outlook, restraint.restrictions
        if own.conditions:
            found["possible"] = outlook.possible
        if own.uses and self.names_best:
            found["cost"] = restraint.cost
        elif own.uses:
            found["charge"] = restraint.price @ outlook.use
            share = rule.VARIED if restraint.price.any() else 1.0
            found["cost"] = np.full(len(view.allowed), 1 / share)
        if not (own.is_exact or (self.names_best and not own.conditions)):
            found |= worth_of(outlook, restraint.price)._asdict() | {"counts": view.backlog.pulls}
        return found


def _require_known_restraint(view: View) -> None:
    own = view.knowledge.belief.problem.restrictions
    if own is not None and (own.uses or not own.is_exact):
        raise ValueError(
            "Under a budget, or a guardrail that depends on unknowns, the choice is no graph of m "
            "and d. Call the function without those, or take it from a bandit that has neither."
        )


def _information(
    view: View, knowledge: Knowledge, factors: Factors, contexts: Contexts
) -> np.ndarray:
    """Return that of the pulls that are pending at contexts, as a decision would measure it."""
    if not (belief := knowledge.belief).keeps_information:
        return belief.pending_information(knowledge.state, contexts, view.backlog.waiting())

    def measure(context: Any) -> np.ndarray:
        arms: Any = knowledge.belief.evaluated(knowledge.doubted(alone(context)))
        return arms.information

    most = inf if knowledge.belief.coordinates.is_exact else _MEASURED
    return view.backlog.information(factors.size, measure, most)
