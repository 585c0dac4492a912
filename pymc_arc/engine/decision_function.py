"""A bandit's ARC rule at one moment, apart from the bandit."""

from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any

import cloudpickle
import numpy as np
import pandas as pd

from pymc_arc import limits
from pymc_arc.beliefs.knowledge import Knowledge
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.offers import view_of
from pymc_arc.engine.reports import scores_at
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.types import Tensor
from pymc_arc.memo import Memo
from pymc_arc.model.frames import in_pandas
from pymc_arc.model.observations import Context, Rows, after
from pymc_arc.policies.arc import ARC
from pymc_arc.policies.backlog import Backlog, Mask
from pymc_arc.policies.protocol import View
from pymc_arc.policies.strategy import Scores, Strategy
from pymc_arc.records.availability import read_mask, read_masks

_GRAPHS = ("m", "d", "f", "L", "temperature", "score", "probability")


@dataclass
class _Frozen:
    """All that the rule needs of a learner."""

    knowledge: Knowledge
    horizon: int | None
    seed: int
    played: int
    contexts: np.ndarray
    inputs: np.ndarray | None
    paces: bool
    used: Any  # Of each budget.
    past: Rows | None
    has_means: bool = True

    def recent_contexts(self, count: int) -> np.ndarray:
        return self.contexts

    def recent_inputs(self, count: int) -> np.ndarray:
        assert self.inputs is not None
        return self.inputs[-count:]

    def short_past(self) -> Rows | None:
        return self.past

    def spent(self) -> Any:
        return self.used

    def require_means(self) -> None:
        """They were checked when it was frozen."""


class DecisionFunction:
    """ARC's rule, as ``Bandit.decision_function`` gives it. It never changes, and it pickles.

    Attributes
    ----------
    labels : list of str
        What each entry of ``m`` is.
    """

    def __init__(self, policy: Strategy, learner: Learner, backlog: Backlog) -> None:
        if not isinstance(policy, ARC):
            raise ValueError(
                "Only ARC has a decision function, and this bandit's policy is another. Use "
                "`scores`, or declare the bandit with policy=arc.ARC()."
            )
        learner.require_means()
        recent = learner.recent_contexts(policy.future_contexts).copy()
        tried = learner.recent_inputs(limits.CANDIDATES) if learner.problem.space else None
        progress = learner.horizon, learner.seed, learner.played, recent, tried, learner.paces
        spent = learner.spent() if learner.problem.terms.budgets else None
        self._learnt = _Frozen(learner.knowledge, *progress, spent, learner.short_past())
        self._policy, self._backlog, self._reader = policy, backlog, learner.intake.contexts
        self._window = learner.history.window()
        self._graphs: dict[Hashable, dict[str, Tensor]] = {}
        self._interpreters = Memo(64)
        usual = self._view(learner.next_at(learner.problem.usual_context), None)
        self.labels = usual.knowledge.belief.coordinates.labels

    def __call__(
        self, context: Any = None, *, available: Any = None, m: Any = None, d: Any = None
    ) -> Scores:
        """Return arrays of each arm's ``expected_reward``, ``premium`` and ``probability``.

        Parameters
        ----------
        context : mapping or DataFrame, optional
            A frame gives a row of results for each of its rows. None counts as pending for another.
        available : optional
            As for ``choose``; or with a frame of contexts, as for ``choose_many``.
        m, d : array_like, optional
            A posterior to decide from, in the coordinates of ``evaluate_dynamics(context)``. The
            one left out is the present one. With either, the model is taken at its word.

        Examples
        --------
        >>> decide, now = bandit.decision_function(), bandit.evaluate_dynamics()
        >>> bool(decide(d=now.d / 10).premium.max() < decide().premium.max())
        True
        """
        arms, frame = self._reader.problem.arms, in_pandas(context)
        if not isinstance(frame, pd.DataFrame):
            return self._scores(self._one(context), read_mask(arms, available), m, d)
        if self._reader.problem.space:
            raise ValueError(
                "In a space each context has its own candidates, so pass one context at a time."
            )
        masks = read_masks(arms, available, len(frame), "contexts")
        contexts = (after(x, self._window) for x in self._reader.for_each(len(frame), frame))
        found = [self._scores(*x, m, d) for x in zip(contexts, masks)]
        return Scores(*np.reshape(found, (len(frame), 3, arms.count)).swapaxes(0, 1))

    def graph(self, context: Any = None) -> dict[str, Tensor]:
        """Return the symbols ``m`` and ``d``, and as graphs of those ``f``, ``L``, ``temperature``,
        ``score`` and ``probability``. They are the same variables on each call.

        Examples
        --------
        >>> import pytensor
        >>> graph = bandit.decision_function().graph()
        >>> pytensor.grad(graph["L"][0], graph["d"]).ndim
        1
        """
        if (key := self._key(own := self._one(context))) not in self._graphs:
            self._graphs.setdefault(key, self._policy.graphs(self._view(own, None).for_a_pull()))
        return {name: self._graphs[key][name] for name in _GRAPHS}

    def _key(self, context: Context) -> Hashable:
        own = self._reader.problem.restrictions
        return context, own and own.inputs.key(context)

    def _one(self, context: Any) -> Context:
        return after(self._reader.one(context), self._window)

    def _view(self, context: Context, mask: Mask) -> View:
        return view_of(self._learnt, self._backlog.copy(), context, mask)

    def _scores(self, context: Context, mask: Mask, m: Any, d: Any) -> Scores:
        if m is None and d is None:
            view = self._view(context, mask).restrained()
            return Scores(*map(np.array, scores_at(self._policy, view)))
        knowledge = self._view(context, mask).knowledge
        present = knowledge.belief.coordinates.at(knowledge.state, context)
        m, d = (_checked(*x, self.labels) for x in zip("md", (m, d), present))
        found = Scores(*map(np.array, self._at_any_point(context, mask)(m, d)))
        if not (np.isfinite(found).all() and knowledge.belief.coordinates.is_valid(m, d)):
            raise ValueError(
                "`m` and `d` are not a posterior of this model at which every score is finite. "
                "`labels` says what m is, and `evaluate_dynamics` gives the present values."
            )
        return found

    def _at_any_point(self, context: Context, mask: Mask) -> Callable[..., Any]:
        def make() -> Program:
            x = self._policy.graphs(self._view(context, mask).for_a_pull())
            return Program([x["m"], x["d"]], [x["f"], x["premium"], x["probability"]])

        return self._interpreters.get((self._key(context), mask is None or mask.tobytes()), make)

    def __getstate__(self) -> bytes:
        """A model's graphs hold functions, which only cloudpickle can carry."""
        return cloudpickle.dumps(self.__dict__ | {"_graphs": {}})

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))


def _checked(name: str, given: Any, present: np.ndarray, labels: list[str]) -> np.ndarray:
    if isinstance(given, pd.Series | pd.DataFrame) and set(given.index) == set(labels):
        given = (
            given.loc[labels] if given.ndim == 1 else given.reindex(index=labels, columns=labels)
        )
    value = np.asarray(present if given is None else given)
    if (
        value.shape != present.shape
        or value.dtype.kind not in "iuf"
        or not np.isfinite(value).all()
    ):
        raise ValueError(
            f"`{name}` must be finite numbers of shape {present.shape}, as `evaluate_dynamics` "
            f"gives; got {value.dtype} of shape {value.shape}."
        )
    return value.astype(float)
