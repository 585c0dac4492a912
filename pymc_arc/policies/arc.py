"""Asymptotic Randomised Control, the method of Samuel Cohen and Tanut Treetanthiploet.

The mathematics is in ``rule.py``. This module has the public class, which checks the settings,
gathers the rule's inputs from a ``View``, and runs the rule.
"""

from collections.abc import Hashable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from math import inf

import numpy as np

from pymc_arc.beliefs.factors import Factors
from pymc_arc.beliefs.knowledge import Knowledge
from pymc_arc.beliefs.protocol import Belief
from pymc_arc.beliefs.reward_dynamics import Coupled, Separate
from pymc_arc.errors import ModelError
from pymc_arc.floats import TINY
from pymc_arc.graphs.kernel import as_graph
from pymc_arc.graphs.types import ArrayOrTensor, Tensor
from pymc_arc.model.observations import Context, Contexts, as_stack
from pymc_arc.model.values import flag, real_number, whole_number
from pymc_arc.policies import floor, rule, temperature
from pymc_arc.policies.backlog import REMEMBERED_MASKS
from pymc_arc.policies.choice import NO_SCORE, floored
from pymc_arc.policies.protocol import View
from pymc_arc.policies.restraint import Restraint
from pymc_arc.policies.smooth_max import SmoothMax, check_smooth_max, shannon
from pymc_arc.policies.step import (
    ARM,
    BY_ARM,
    CHANCE,
    USUAL_INPUTS,
    decision_kernel,
    full_L_kernel,
    rule_inputs,
)
from pymc_arc.policies.strategy import ChosenArm, Scores, Strategy
from pymc_arc.policies.temperature import Temperature
from pymc_arc.policies.worth import worth_of

# On an approximate route, pending pulls that were chosen elsewhere are measured at no more than
# this many contexts. It is a round number that bounds the time of one decision.
_MOST_CONTEXTS_MEASURED = 256


@dataclass(frozen=True, kw_only=True)
class ARC(Strategy):
    """Score each arm by α = f + W L: its expected reward, plus a premium for what it teaches.

    L is the second-order gain, from one pull, in a smooth maximum of the expected rewards. W is
    the number of rounds left in which to use that gain, discounted by how long it lasts. The
    defaults need no tuning, but give the bandit a ``horizon`` if you know it.

    Parameters
    ----------
    temperature : "auto", float or callable, default "auto"
        λ, the width of the smooth maximum, in units of reward. A callable takes the PyTensor
        variables ``(m, d)``: the posterior's estimate and its uncertainty. The default gives each
        arm its own temperature, from the posterior sd of its gap to the leading arm.
    rho : float, optional
        Use the paper's λ = ρ‖d‖, with the operator norm, in place of ``temperature``.
    discount : float, optional
        β, in (0, 1): what a reward counts for if it comes one round later.
    randomize : bool, default False
        Draw the arm from ν(α / λ), the gradient of the smooth maximum. By default the highest score
        is taken, with ties broken at random.
    smooth_max : callable, default shannon
        S, a function from a PyTensor vector to a scalar, such as ``shannon`` or ``two_scale``.
    min_probability : float or dict, default 0
        The least probability of each available arm, for logs that will be evaluated later. A dict
        by label gives a floor to just those arms, as for a control that is to keep its share.
    future_contexts : int, default 16
        How many of the latest contexts stand in for the rounds in which learning will pay off. So
        do as many of the latest lists of available arms, up to 16. With 0, learning is valued by
        the present round alone.
    doubt : float, default 0.1
        The chance that the prior is too sure of itself. It moves the premium and the choice, and
        never the posterior. With 0, ``rho`` or a set ``temperature``, the model is taken at its
        word.
    goal : {"total", "best"}, default "total"
        "total" plays for the sum of the rewards. "best" plays to name the best arm at the end,
        whatever is earned on the way: it pulls the arm with the largest L, or under budgets, the
        largest for what it uses.

    Notes
    -----
    The paper's algorithm is ``ARC(rho=ρ, discount=β, randomize=True)``, on a bandit with no
    horizon. Its theorems do not cover the default temperature, which was chosen by experiment.

    References
    ----------
    S. N. Cohen and T. Treetanthiploet, "Asymptotic Randomised Control with applications to
    bandits".

    Examples
    --------
    >>> player = arc.Bandit(model, "arm", outcome="y", policy=arc.ARC(goal="best"))
    >>> decision = player.choose()

    The paper's algorithm is indifferent between arms of which the same is known:

    >>> paper = arc.ARC(rho=0.1, discount=0.99, randomize=True)
    >>> arc.Bandit(model, "arm", outcome="y", policy=paper).scores().probability.round(2).tolist()
    [0.33, 0.33, 0.33]
    """

    temperature: Temperature = "auto"
    rho: float | None = None
    discount: float | None = None
    randomize: bool = False
    smooth_max: SmoothMax = shannon
    min_probability: float | Mapping[Hashable, float] = field(default=0, hash=False)
    future_contexts: int = REMEMBERED_MASKS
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

    # The settings, in the forms that the rule takes

    @cached_property
    def _options(self) -> rule.Options:
        return rule.Options(
            smooth_max=self.smooth_max,
            randomize=bool(self.randomize),
            names_best=self.goal == "best",
            future_rounds=int(self.future_contexts),
        )

    @cached_property
    def _has_default_temperature(self) -> bool:
        return temperature.is_default(self.temperature, self.rho)

    @cached_property
    def _doubt(self) -> float:
        return float(self.doubt) if self._has_default_temperature else 0.0

    @cached_property
    def _discount_doubt_floor(self) -> tuple[float, float, float]:
        common_floor = 0 if isinstance(self.min_probability, Mapping) else self.min_probability
        return float(self.discount or 1), self._doubt, float(common_floor)

    # What bandits and studies ask

    @property
    def names_best(self) -> bool:
        return self._options.names_best

    def admit(self, belief: Belief) -> float:
        super().admit(belief)
        floor.by_arm(self.min_probability, belief.problem)  # It refuses a label that is no arm's.
        return self._doubt

    def choose(self, view: View, rng: np.random.Generator) -> ChosenArm:
        # The kernel's own draw knows of no budgets. The first test saves most rounds a call.
        if view.restraint is not None and view.pace is not None:
            return super().choose(view, rng)
        packed, *information = self._run_rule(view, view.experience.knowledge, rng.random())
        is_kept = information and view.knowledge.belief.keeps_information
        return int(packed.item(ARM)), packed.item(CHANCE), information[0] if is_kept else None

    def play(self, view: View, rng: np.random.Generator) -> int | np.ndarray:
        if view.pace is not None:
            return super().play(view, rng)
        runs = view.backlog.pulls.shape[:-1]
        packed = self._run_rule(view, view.knowledge, rng.random(runs or None))[0]
        return packed[..., ARM].astype(np.intp)[()]

    def probabilities(self, view: View) -> np.ndarray:
        return self._rule_scores(view, view.knowledge.doubting(self._doubt)).probability

    def scores(self, view: View) -> Scores:
        """Return the posterior's own f, with a premium that makes up the rest of each score.

        So where doubt or the goal changes the first term of α, that shows in the premium.
        """
        knowledge = view.knowledge.doubting(self._doubt)
        doubted_f, premium, probability = self._rule_scores(view, knowledge)
        f = view.dynamics.mean
        if self._options.names_best:
            premium = premium + (f.max(axis=-1, keepdims=True) - f)
        elif knowledge.doubt.power != 1:
            premium = premium + (doubted_f - f)
        return Scores(f, premium, probability)

    def graphs(self, view: View) -> dict[str, Tensor]:
        """Return the rule at this view as graphs of m and d, with the model taken at its word."""
        knowledge, contexts = view.knowledge.doubting(0.0), self._contexts(view)
        coordinates = knowledge.belief.coordinates
        factors, _ = knowledge.doubted(contexts)
        floor.require_room(self.min_probability, view.allowed)
        _require_known_restraint(view)
        if contexts is not None:  # Pending pulls are measured with doubt, as the bandit would.
            _pending_information(view, view.knowledge, factors, contexts)

        m, d = coordinates.symbols
        usual, extras = replace(self, doubt=0)._inputs(view, knowledge, factors, contexts, (m, d))
        values = dict(zip(USUAL_INPUTS, usual, strict=True)) | extras
        inputs = rule_inputs({name: as_graph(x) for name, x in values.items()})
        if not view.backlog.count:
            inputs = inputs._replace(pending=None)
        arms = coordinates.arms(knowledge.state, contexts)
        options = self._options._replace(in_space=bool(knowledge.belief.problem.space))
        decided = rule.decide(arms, inputs, options, rule.Arrangement())

        f, premium = decided.f, decided.premium
        if self._options.names_best:
            premium = premium + (f.max() - f)
        return {
            "m": m,
            "d": d,
            "f": f,
            "L": decided.L,
            "temperature": decided.temperature,
            "premium": premium,
            "score": f + premium,
            "probability": decided.probability,
        }

    # Running the rule

    def _rule_scores(self, view: View, knowledge: Knowledge) -> Scores:
        """Return the rule's own f and W L, with probabilities that keep to any budgets."""
        by_arm = self._run_rule(view, knowledge, 0.0)[0][..., BY_ARM:]
        K = by_arm.shape[-1] // 3
        f, premium, probability = by_arm[..., :K], by_arm[..., K : 2 * K], by_arm[..., 2 * K :]
        return Scores(f, premium, self._paced(view, f + premium, probability))

    def _paced(self, view: View, score: np.ndarray, probability: np.ndarray) -> np.ndarray:
        """Return the probabilities under budgets.

        The floors are met first, and the other pulls keep to what those leave of the budgets.
        """
        if (pace := view.pace) is None:
            return probability
        if self.min_probability:
            floors = (
                floor.by_arm(self.min_probability, view.knowledge.belief.problem) * view.allowed
            )
            pace = pace.beyond(floors)
            probability = np.maximum(probability - floors, 0.0) / max(1 - floors.sum(), TINY)
        shares = pace.kept(probability) if self.randomize else pace.best(score).shares
        return floored(shares, floors) if self.min_probability else shares

    def _run_rule(
        self, view: View, knowledge: Knowledge, uniform: float | np.ndarray
    ) -> Sequence[np.ndarray]:
        """Return the results of ``decision_kernel``, which draws an arm by the ``uniform`` number.

        Every decision and every score comes from here.
        """
        if not view.experience.has_means:
            view.experience.require_means()
        contexts = self._contexts(view) if view.context else None
        try:
            factors, values = knowledge.doubted(contexts)
            usual, extras = self._inputs(view, knowledge, factors, contexts)
            key = self._options, view.backlog.kind, *extras
            if (kernel := factors.policy_kernels.get(key)) is None:
                kernel = decision_kernel(factors, self._options, view, extras)
                factors.policy_kernels[key] = kernel
            results = kernel(*values, uniform, *usual, *extras.values())
            packed = results[0]
            if packed.item(CHANCE) > 0 if packed.ndim == 1 else (packed[:, CHANCE] > 0).all():
                return results
            # The probabilities are NaN. Each of the next two raises, if it finds the cause.
            floor.require_room(self.min_probability, view.allowed)
            knowledge.belief.evaluated((factors, values))
            raise ValueError(NO_SCORE)
        except ModelError:  # A wider prior may give the reward no mean, where the user's does.
            if np.all(knowledge.doubt.power == 1):
                raise
        not_widened = knowledge.doubt._replace(power=1.0, state=None)
        return self._run_rule(view, knowledge.at(knowledge.state, not_widened), uniform)

    # The rule's inputs

    def _contexts(self, view: View) -> Contexts:
        """Return the contexts of the R rounds: the present one, and then the latest ones.

        If more masks than contexts are remembered, the contexts are repeated to match.
        """
        if (present := as_stack(view.context)) is None:
            return None
        latest = view.experience.recent_contexts(self.future_contexts)[..., ::-1, :]
        contexts = np.concatenate((present, latest), -2)
        if (count := contexts.shape[-2]) <= self.future_contexts and not self._options.names_best:
            masks = 1 + min(len(view.backlog.recent_masks), self.future_contexts)
            return contexts.take(np.arange(max(masks, count)) % count, -2)
        return contexts

    def _inputs(
        self,
        view: View,
        knowledge: Knowledge,
        factors: Factors,
        contexts: Contexts,
        symbols: tuple[Tensor, Tensor] | None = None,
    ) -> tuple[tuple[np.ndarray | float, ...], dict[str, ArrayOrTensor]]:
        """Return the rule's inputs: the ``USUAL_INPUTS`` in order, and the others by name.

        If the ``symbols`` m and d are given, the inputs that depend on those are graphs of them.
        """
        backlog = view.backlog
        pending = backlog.pulls
        extras: dict[str, ArrayOrTensor] = {}
        if contexts is not None:
            pending = _pending_information(view, knowledge, factors, contexts)
            extras["contexts"] = contexts
        if not self._has_default_temperature:
            extras["temperature"] = temperature.value(self.temperature, self.rho, view, symbols)
            if full_L := full_L_kernel(knowledge, view.context, self.smooth_max):
                m, d = symbols or knowledge.belief.coordinates.at(knowledge.state, view.context)
                competing = view.allowed | self._options.names_best
                [extras["full_L"]] = full_L(m, d, extras["temperature"], competing)
        elif knowledge.drift is not None:
            extras["survival"] = knowledge.survival(isinstance(factors.arms, Separate))
        if type(self.min_probability) is dict:
            extras["floors"] = floor.by_arm(self.min_probability, knowledge.belief.problem)
        if view.restraint is not None:
            extras |= self._restraint_inputs(view, view.restraint)
        usual = (
            pending,
            backlog.all_allowed if view.mask is None else view.mask,
            backlog.recent_masks,
            float(view.played),
            float(view.experience.horizon or inf),
            factors.unknowns,
            knowledge.doubt.noise,
            *self._discount_doubt_floor,
        )
        return usual, extras

    def _restraint_inputs(self, view: View, restraint: Restraint) -> dict[str, np.ndarray]:
        """Return, by name, the rule's inputs that guardrails and budgets give."""
        outlook, restrictions = restraint.outlook, restraint.restrictions
        extras = {"offered": restraint.offered}
        if restrictions.conditions:
            extras["possibly_safe"] = outlook.possibly_safe
        if restrictions.uses and self.names_best:
            extras["cost"] = restraint.cost
        elif restrictions.uses:
            extras["charge"] = restraint.price @ outlook.use
            share = rule.VARIED_SHARE if restraint.price.any() else 1.0
            extras["cost"] = np.full(len(view.allowed), 1 / share)
        # Budgets have no price when the goal is the best arm, so then only guardrails alter worth.
        alters_worth = bool(restrictions.conditions) or not self.names_best
        if alters_worth and not restrictions.is_exact:
            extras |= worth_of(outlook, restraint.price)._asdict()
            extras["pending_by_arm"] = view.backlog.pulls
        return extras


def _require_known_restraint(view: View) -> None:
    """Refuse guardrails and budgets under which the choice depends on more than m and d."""
    restrictions = view.knowledge.belief.problem.restrictions
    if restrictions is not None and (restrictions.uses or not restrictions.is_exact):
        raise ValueError(
            "Under a budget, or a guardrail that depends on unknowns, the choice is no graph of m "
            "and d. Call the function without those, or take it from a bandit that has neither."
        )


def _pending_information(
    view: View, knowledge: Knowledge, factors: Factors, contexts: Contexts
) -> np.ndarray:
    """Return rows, as (n, p), that tell as much as the pulls that are pending at contexts will."""
    if not (belief := knowledge.belief).keeps_information:
        return belief.pending_information(knowledge.state, contexts, view.backlog.waiting())

    def measure(context: Context) -> np.ndarray:
        arms = belief.evaluated(knowledge.doubted(as_stack(context)))
        assert isinstance(arms, Coupled) and arms.information is not None
        return arms.information

    most_contexts = inf if belief.coordinates.is_exact else _MOST_CONTEXTS_MEASURED
    return view.backlog.information(factors.size, measure, most_contexts)
