"""Recognise a declaration again, in another process or under another version of PyMC.

Graphs differ between versions, so a *fingerprint* knows a model by its names and by its numbers:
its densities and its reward at fixed, arbitrary arguments. Those arguments are part of the saved
format. No number that picks them may change, or older files would look like another model's.

A *salt* picks one set of arbitrary numbers, and a *signature* is three numbers that sum up an
array.
"""

import hashlib
import math
from bisect import bisect_left
from collections.abc import Callable, Iterable, Iterator, Sequence
from itertools import product
from typing import TypeAlias

import numpy as np
import pytensor.tensor as pt
from numpy.typing import ArrayLike

from pymc_arc.beliefs.drift import Drift
from pymc_arc.engine.learner import Learner
from pymc_arc.graphs.canonical import without_checks
from pymc_arc.graphs.program import Program
from pymc_arc.graphs.rebuild import substitute
from pymc_arc.model.density import Density
from pymc_arc.model.inputs import Input
from pymc_arc.model.problem import Problem
from pymc_arc.model.support import LimitReader
from pymc_arc.records.events import Events
from pymc_arc.records.labels import Json
from pymc_arc.storage.probe_bounds import probe_bounds

# These are all arbitrary or round numbers, and are fixed by the files that exist.
_COUNTS = [*range(33), 50, 100, 365, 1000]  # Tried for a whole number that indexes nothing.
_MOST_LEVELS = 2**17  # An input that can be this large is taken to index nothing.
_CROSSED = 1000  # Up to so many combinations of levels are all tried.
_OUTCOME_SIZES = 0.4, 1.0, 2.0, 30.0  # One probe is made at each, with its position as the salt.
_LEVEL_SALT, _LEVEL_SIZE = 1, 2.0  # For the probes at every level.
_WEIGHT_SALT = 7  # For the weights in a signature.
_EVENT_SALT = 5  # For the unknowns at which stored events are tried,
_EVENT_SCALES = 1.0, 0.01  # and the sizes of those unknowns.
_SHIFT = 0.3  # It is taken from arbitrary unknowns, so that they have both signs.
_GOLDEN = 0.6180339887498949  # The fractional parts of its multiples spread evenly over (0, 1).

# Numbers may differ by this share: room for rounding between versions, but a smaller change to the
# model goes unnoticed.
_TOLERANCE = 1e-7

Fingerprint: TypeAlias = dict[str, Json]
_Signature: TypeAlias = list[float]


def _arbitrary(shape: tuple[int, ...], salt: int) -> np.ndarray:
    """Return numbers in (0, 1) without a random generator, whose stream could change."""
    return (((np.arange(int(np.prod(shape))) + 1 + salt) * _GOLDEN) % 1).reshape(shape)


def _digest(values: ArrayLike) -> str:
    array = np.ascontiguousarray(values, dtype="<f8") + 0.0
    return hashlib.sha256(repr(array.shape).encode() + array.tobytes()).hexdigest()


def _signature(values: np.ndarray) -> _Signature:
    """Return a weighted sum of the finite values, the sum of its terms' sizes, and their count."""
    finite = np.isfinite(values)
    terms = np.where(finite, values, 0.0) * (1 + _arbitrary(values.shape, _WEIGHT_SALT))
    return [float(terms.sum()), float(np.abs(terms).sum()), float(finite.sum())]


class _Probe:
    """Evaluates some of a problem's graphs at arbitrary unknowns and outcomes."""

    def __init__(self, problem: Problem) -> None:
        self._problem, self._density = problem, Density(problem)
        layout = problem.layout
        ys = [pt.tensor(dtype="float64", shape=x.symbol.type.shape) for x in problem.outcomes]
        graphs = {
            "prior or Potentials": pt.stack(self._density.start_terms),
            "reward": problem.reward,
        }
        for outcome, y in zip(problem.outcomes, ys):
            graphs[f"distribution of {outcome.name!r}"] = outcome.whole.log_density(y)
        graphs |= {f"noise of {name!r}": cov for name, cov in layout.shared_noise.items()}
        for process in problem.processes:
            inputs = [next(y for y in layout.symbols if y.name == x.name) for x in process.reads]
            sides = dict(zip(process.left + process.right, inputs + inputs))
            [graphs[f"kernel of {process.name!r}"]] = substitute([process.between], sides)
        seen = [x.symbol for x in problem.outcomes]
        outputs = self._density.of_flat([without_checks(x) for x in graphs.values()])
        self._run = Program([self._density.flat, *ys, *seen, *layout.symbols], outputs)
        self._limits = [
            LimitReader(
                x.whole, probe_bounds(x.whole), problem.symbols, [*layout.symbols, *seen[:k]]
            )
            for k, x in enumerate(problem.outcomes)
        ]
        self.names = list(graphs)

    def __call__(
        self, salt: int, size: float, whole: Callable[[Input], np.ndarray | int]
    ) -> list[_Signature]:
        """Return the signature of each graph, in the order of ``names``.

        The outcomes are of about ``size``. ``whole`` gives the value of each context input that
        must be a whole number.
        """
        problem, layout = self._problem, self._problem.layout
        point = _arbitrary((self._density.size,), salt)
        point = point - _SHIFT if salt else np.sort(point)
        parts = problem.split_context(0.5 + _arbitrary((problem.context_width,), salt))
        inputs = layout.values(
            [0 * x + whole(item) if item.whole else x for item, x in zip(layout.context, parts)]
        )
        seen = self._possible_outcomes(inputs, size, salt)
        values = self._run(point, *(y.astype(float) for y in seen), *seen, *inputs)
        return [_signature(x) for x in values]

    def _possible_outcomes(
        self, inputs: list[np.ndarray], size: float, salt: int
    ) -> list[np.ndarray]:
        """Return arbitrary values of each outcome for every arm, within ``probe_bounds``."""
        ys: list[np.ndarray] = []
        for outcome, read in zip(self._problem.outcomes, self._limits):
            low, high, _, total = read([*inputs, *ys])
            shape = self._problem.arms.count, *outcome.whole.shape
            y = np.clip(size * (0.5 + _arbitrary(shape, salt)), low, high)
            if not np.isnan(total).any():
                y = np.where(np.arange(y.shape[-1]) == salt % y.shape[-1], total[..., None], 0 * y)
            ys.append(y.astype(outcome.symbol.dtype))
        return ys

    def by_name(self, probes: Sequence[list[_Signature]]) -> dict[str, list[_Signature]]:
        """Regroup the results of several calls by the name of the graph."""
        return {name: [x[k] for x in probes] for k, name in enumerate(self.names)}


def _values_of(problem: Problem, item: Input) -> Sequence[int]:
    """Return every level of a whole-numbered input; or if it indexes nothing, some counts."""
    if item.field.levels:
        return range(len(item.field.levels.labels))

    def is_outside(value: int) -> bool:
        context = np.array(problem.example_context)
        context[next(span for x, span in problem.context_spans if x is item)] = value
        try:
            problem.try_out(tuple(context.tolist()))
        except IndexError:
            return True
        return False

    levels = bisect_left(range(_MOST_LEVELS), True, key=is_outside)
    return range(max(levels, 1)) if levels < _MOST_LEVELS else _COUNTS


def _at_every_level(problem: Problem, probe: _Probe) -> Iterator[list[_Signature]]:
    """Yield a probe at every combination of the whole-numbered inputs.

    If there are too many combinations, each value of each input is still tried.
    """
    values = {x.name: np.array(_values_of(problem, x)) for x in problem.layout.context if x.whole}
    sizes = [len(x) for x in values.values()]
    places: Iterable[Iterable[int]] = product(*map(range, sizes)) if values else ()
    if math.prod(sizes) > _CROSSED:
        turns = np.arange(max(2 * max(sizes), _CROSSED))[:, None]
        places = turns + turns // sizes * np.arange(1, 1 + len(sizes))
    for place in places:
        at = dict(zip(values, place))

        def whole(item: Input, at: dict[str, int] = at) -> np.ndarray:
            places = at[item.name] + np.arange(math.prod(item.shape)).reshape(item.shape)
            return np.asarray(values[item.name].take(places, mode="wrap"))

        try:
            yield probe(_LEVEL_SALT, _LEVEL_SIZE, whole)
        except IndexError:  # The model has each of these levels, but not all together.
            yield [[0.0] * 3] * len(probe.names)


def of_learner(learner: Learner) -> Fingerprint:
    """Return the fingerprint of a learner's declaration, which is cached on its belief."""
    problem, drift = learner.problem, learner.drift
    return learner.belief.derived.get("fingerprint", lambda: of_problem(problem, drift))


def of_problem(problem: Problem, drift: Drift | None) -> Fingerprint:
    """Return facts that must be equal, and numbers that must be close, by what they describe."""
    layout, source = problem.layout, problem.source
    facts = {
        "unknowns": sorted([x.name, list(x.shape)] for x in problem.latents),
        "order of the unknowns": [x.name for x in problem.latents],
        "outcomes": [[x.name, list(x.whole.shape)] for x in problem.outcomes],
        "context inputs": [[x.name, list(x.shape)] for x in layout.context],
        "arm columns": list(problem.arms.table),
        "`reveals`": _digest([problem.arms.pulled, problem.arms.seen])
        if problem.arms.shown
        else "",
        "observed data": {name: _digest(x) for name, x in source.observed.items()},
        "drift": [] if drift is None else [_digest(x) for x in drift._numbers()],
    }
    probe = _Probe(problem)
    at_zero = [probe(salt, size, lambda item: 0) for salt, size in enumerate(_OUTCOME_SIZES)]
    by_level = probe.by_name([*_at_every_level(problem, probe)])
    del by_level["prior or Potentials"]
    return {"facts": facts, "numbers": probe.by_name(at_zero), "by level": by_level}


def difference(saved: Fingerprint, present: Fingerprint) -> str | None:
    """Return the first thing in which two declarations differ, if any.

    Formats 1 and 2 have no numbers by level.
    """
    for name, fact in present["facts"].items():
        if saved["facts"][name] != fact:
            return str(name)
    for part in ("numbers", "by level") if "by level" in saved else ("numbers",):
        for name, signatures in present[part].items():
            if not _are_close(saved[part].get(name, ()), signatures):
                return str(name)
    return None


def _are_close(saved: Sequence[_Signature], present: Sequence[_Signature]) -> bool:
    """Compare signatures. A sum may cancel, so it is judged against the sizes of its terms."""
    a, b = (np.array(x, dtype=float).reshape(-1, 3) for x in (saved, present))
    if a.shape != b.shape:
        return False
    return not (abs(a - b) > _TOLERANCE * np.maximum(a, b)[:, [1, 1, 2]]).any()


def of_events(learner: Learner, events: Events) -> list[float]:
    """Return the log-likelihood of some events, at arbitrary unknowns of two sizes.

    Fixed arguments cannot try all contexts and inputs, and this tries those that a state rests on.
    """
    problem = learner.problem
    rows = learner.intake.reader.pulls(events).rows(problem)
    if not problem.context_width and rows.inputs is None:
        return []
    density = learner.belief.density
    points = np.outer(_EVENT_SCALES, _arbitrary((density.size,), _EVENT_SALT) - _SHIFT)
    with np.errstate(all="ignore"):
        return list(density.likelihood(points, rows)[0].tolist())


def agree(saved: Sequence[float], present: Sequence[float]) -> bool:
    """Return whether two results of ``of_events`` are close.

    Infinite values pass, as versions of PyMC may overflow at different places.
    """
    pairs = zip(saved, present, strict=True)
    return all(math.isclose(a, b, rel_tol=_TOLERANCE) or not math.isfinite(a + b) for a, b in pairs)
