"""A bandit's ARC rule, frozen at one moment, to be used apart from the bandit."""

from collections.abc import Hashable
from dataclasses import dataclass

import cloudpickle
import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from pymc_arc import limits
from pymc_arc.beliefs.knowledge import Knowledge
from pymc_arc.engine.arguments import Availability, ContextLike
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.offers import context_key, view_of
from pymc_arc.engine.reports import scores_at
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.types import Tensor
from pymc_arc.memo import Memo
from pymc_arc.model.frames import in_pandas
from pymc_arc.model.observations import Context, Rows, with_window
from pymc_arc.policies.arc import ARC
from pymc_arc.policies.backlog import Backlog, Mask
from pymc_arc.policies.protocol import View
from pymc_arc.policies.strategy import Scores, Strategy
from pymc_arc.records.availability import read_mask, read_masks

_PUBLIC_GRAPHS = ("m", "d", "f", "L", "temperature", "score", "probability")
_CACHED_PROGRAMS = 64  # One is built for each context and mask. The number affects only speed.


@dataclass
class _FrozenExperience:
    """The ``Experience`` of a learner at one moment, with only what the rule reads of its history.

    So a pickle of it does not grow with the history.
    """

    knowledge: Knowledge
    horizon: int | None
    seed: int
    played: int
    paces_budgets: bool
    contexts: np.ndarray  # The latest ones, as many as the policy asks for.
    inputs: np.ndarray | None  # In a space, the inputs of the latest pulls.
    used: np.ndarray | float  # What the pulls have used of each budget.
    past: Rows | None  # The whole history, if guardrails need it and it is short.
    has_means: bool = True

    @classmethod
    def of(cls, learner: Learner, policy: ARC) -> "_FrozenExperience":
        learner.require_means()
        return cls(
            knowledge=learner.knowledge,
            horizon=learner.horizon,
            seed=learner.seed,
            played=learner.played,
            paces_budgets=learner.paces_budgets,
            contexts=learner.recent_contexts(policy.future_contexts).copy(),
            inputs=learner.recent_inputs(limits.CANDIDATES) if learner.problem.space else None,
            used=learner.spent() if learner.problem.terms.budgets else 0.0,
            past=learner.short_past(),
        )

    def recent_contexts(self, count: int) -> np.ndarray:
        return self.contexts

    def recent_inputs(self, count: int) -> np.ndarray:
        assert self.inputs is not None
        return self.inputs[-count:]

    def short_past(self) -> Rows | None:
        return self.past

    def spent(self) -> np.ndarray | float:
        return self.used

    def require_means(self) -> None:
        """Do nothing, as the means were checked when this was frozen."""


class DecisionFunction:
    """ARC's rule, as ``Bandit.decision_function`` gives it. It never changes, and it pickles.

    Attributes
    ----------
    labels : list of str
        The name of each entry of the estimate ``m``, such as ``"p[a]"``.
    """

    def __init__(self, policy: Strategy, learner: Learner, backlog: Backlog) -> None:
        if not isinstance(policy, ARC):
            raise ValueError(
                "Only ARC has a decision function, and this bandit's policy is another. Use "
                "`scores`, or declare the bandit with policy=arc.ARC()."
            )
        self._policy, self._backlog = policy, backlog
        self._experience = _FrozenExperience.of(learner, policy)
        self._context_reader = learner.intake.contexts
        self._window = learner.history.window()  # Any earlier rows that the next pull depends on.
        self._graphs: dict[Hashable, dict[str, Tensor]] = {}
        self._programs = Memo(_CACHED_PROGRAMS)
        view = self._view(learner.next_at(learner.problem.usual_context), None)
        self.labels: list[str] = view.knowledge.belief.coordinates.labels

    def __call__(
        self,
        context: ContextLike | None = None,
        *,
        available: Availability | None = None,
        m: ArrayLike | None = None,
        d: ArrayLike | None = None,
    ) -> Scores:
        """Score the arms, under the frozen posterior or under another.

        Parameters
        ----------
        context : dict or DataFrame, optional
            Values of the context inputs, by name. A frame gives a row of results for each of its
            rows, and no row counts as pending for another.
        available : list, array or dict, optional
            The arms that may be chosen, as for ``Bandit.choose``; or with a frame of contexts, as
            for ``Bandit.choose_many``.
        m, d : array_like, optional
            The estimate and the uncertainty of a posterior to decide from, in the shapes that
            ``Bandit.evaluate_dynamics(context)`` gives. A Series or a DataFrame that is indexed by
            ``labels`` is read by label. The one left out keeps its frozen value. With either, the
            policy's ``doubt`` of the prior is left out.

        Returns
        -------
        Scores
            A named tuple of the arrays ``expected_reward``, ``premium`` and ``probability``. Each
            has the shape (arms,), or with a frame of contexts (rows, arms).

        Examples
        --------
        >>> decide, now = bandit.decision_function(), bandit.evaluate_dynamics()
        >>> bool(decide(d=now.d / 10).premium.max() < decide().premium.max())
        True
        """
        problem, frame = self._context_reader.problem, in_pandas(context)
        if not isinstance(frame, pd.DataFrame):
            parsed = self._read_context(context)
            return self._scores(parsed, read_mask(problem.arms, available), m, d)
        if problem.space:
            raise ValueError(
                "In a space each context has its own candidates, so pass one context at a time."
            )
        masks = read_masks(problem.arms, available, len(frame), "contexts")
        contexts = self._context_reader.for_each(len(frame), frame)
        by_row = [
            self._scores(with_window(parsed, self._window), mask, m, d)
            for parsed, mask in zip(contexts, masks)
        ]
        shape = len(frame), len(Scores._fields), problem.arms.count
        return Scores(*np.reshape(by_row, shape).swapaxes(0, 1))

    def graph(self, context: ContextLike | None = None) -> dict[str, Tensor]:
        """Return the rule as PyTensor graphs of the posterior, to differentiate or to compile.

        Parameters
        ----------
        context : dict, optional
            Values of the context inputs, by name. They are constants in the graphs.

        Returns
        -------
        dict of TensorVariable
            The symbols ``m`` and ``d``; and as graphs of those, the paper's ``f`` and ``L``, the
            ``temperature``, and each arm's ``score`` and ``probability``. Calls with the same
            context return the same variables.

        Examples
        --------
        >>> import pytensor
        >>> graph = bandit.decision_function().graph()
        >>> pytensor.grad(graph["L"][0], graph["d"]).ndim
        1
        """
        parsed = self._read_context(context)
        key = context_key(self._context_reader.problem, parsed)
        if key not in self._graphs:  # If two threads get here, both use the first one's graphs.
            self._graphs.setdefault(key, self._policy.graphs(self._view(parsed, None).for_a_pull()))
        return {name: self._graphs[key][name] for name in _PUBLIC_GRAPHS}

    def _read_context(self, context: object) -> Context:
        return with_window(self._context_reader.one(context), self._window)

    def _view(self, context: Context, mask: Mask) -> View:
        return view_of(self._experience, self._backlog.copy(), context, mask)

    def _scores(self, context: Context, mask: Mask, m: object, d: object) -> Scores:
        view = self._view(context, mask)
        if m is None and d is None:
            return Scores(*map(np.array, scores_at(self._policy, view.restrained())))
        coordinates = view.knowledge.belief.coordinates
        frozen_m, frozen_d = coordinates.at(view.knowledge.state, context)
        estimate = _read_coordinate("m", m, frozen_m, self.labels)
        uncertainty = _read_coordinate("d", d, frozen_d, self.labels)
        scores = Scores(*map(np.array, self._program(context, mask)(estimate, uncertainty)))
        if not (np.isfinite(scores).all() and coordinates.is_valid(estimate, uncertainty)):
            raise ValueError(
                "`m` and `d` are not a posterior of this model at which every score is finite. "
                "`labels` says what m is, and `evaluate_dynamics` gives the present values."
            )
        return scores

    def _program(self, context: Context, mask: Mask) -> Program:
        """Return the function from m and d to the fields of ``Scores``."""

        def build() -> Program:
            graphs = self._policy.graphs(self._view(context, mask).for_a_pull())
            outputs = [graphs["f"], graphs["premium"], graphs["probability"]]
            return Program([graphs["m"], graphs["d"]], outputs)

        mask_key = None if mask is None else mask.tobytes()
        key = context_key(self._context_reader.problem, context), mask_key
        return self._programs.get(key, build)

    def __getstate__(self) -> bytes:
        # A model's graphs hold functions, which only cloudpickle can carry.
        return cloudpickle.dumps(self.__dict__ | {"_graphs": {}})

    def __setstate__(self, state: bytes) -> None:
        self.__dict__.update(cloudpickle.loads(state))


def _read_coordinate(name: str, given: object, frozen: np.ndarray, labels: list[str]) -> np.ndarray:
    """Return a user's m or d as floats of the right shape, or else the ``frozen`` value."""
    if isinstance(given, pd.Series) and set(given.index) == set(labels):
        given = given.loc[labels]
    elif isinstance(given, pd.DataFrame) and set(given.index) == set(labels):
        given = given.reindex(index=labels, columns=labels)
    value = np.asarray(frozen if given is None else given)
    if value.shape != frozen.shape or value.dtype.kind not in "iuf" or not np.isfinite(value).all():
        raise ValueError(
            f"`{name}` must be finite numbers of shape {frozen.shape}, as `evaluate_dynamics` "
            f"gives; got {value.dtype} of shape {value.shape}."
        )
    return value.astype(float)
