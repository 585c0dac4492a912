"""A bandit's state as the header and arrays of a file, and back."""

import os
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_arc import limits
from pymc_arc.beliefs.doubt import Doubt
from pymc_arc.beliefs.protocol import Belief, Declined, State
from pymc_arc.beliefs.routes import METHODS, Builder
from pymc_arc.model.arms import Table
from pymc_arc.model.problem import Problem
from pymc_arc.policies.round import Mask
from pymc_arc.records.history import ARM, CLOCK, History
from pymc_arc.records.learner import Learner
from pymc_arc.records.pending import Ledger
from pymc_arc.storage.file import Arrays, Header, read, require, write
from pymc_arc.storage.fingerprint import difference, fingerprint
from pymc_arc.storage.migration import migrated


class Saved(NamedTuple):
    learner: Learner
    ledger: Ledger
    rng: np.random.Generator


class _Mismatch(ValueError):
    """The file is whole, but is of another declaration."""


def _encode(label: Any) -> Any:
    if isinstance(label, tuple):
        return [_encode(x) for x in label]
    if isinstance(label, pd.Timestamp):
        return {"time": label.isoformat()}
    return label if isinstance(label, str | int | float | None) else {"text": str(label)}


def _decode(label: Any) -> Any:
    if isinstance(label, dict) and "text" in label:
        raise _Mismatch(f"arms: declare the added arm {label['text']} before restoring")
    if isinstance(label, dict):
        return pd.Timestamp(label["time"])
    return tuple(map(_decode, label)) if isinstance(label, list) else label


def _fingerprint(learner: Learner, problem: Problem) -> dict[str, Any]:
    if problem is not learner.problem:
        return fingerprint(problem, learner.drift)
    return learner.belief.derived.get("fingerprint", lambda: fingerprint(problem, learner.drift))


def save(path: str | os.PathLike[str], saved: Saved) -> None:
    learner, ledger, problem = saved.learner, saved.ledger, saved.learner.problem
    header = {
        "declaration": _fingerprint(learner, problem),
        "method": learner.belief.method,
        "labels": [_encode(x) for x in problem.arms.labels],
        "clock": learner.clock,
        "issued": ledger.issued,
        "seed": learner.seed,
        "warns": learner.warns,
        "summed": learner.summed,
        "random_state": saved.rng.bit_generator.state,
    }
    pending = [
        (x.decision.id, x.arm, x.decision.probability, *x.context) for x in ledger.entries.values()
    ]
    arrays = {
        "history": learner.history.records(),
        "pending": np.array(pending, dtype=float).reshape(-1, 3 + problem.context_width),
        **{f"state {i}": x for i, x in enumerate(learner.state)},
        **{f"start {i}": x for i, x in enumerate(learner.start)},
        "doubt": np.array(learner.doubt.numbers(), dtype=float),
        **{f"wider {i}": x for i, x in enumerate(learner.doubt.state or ())},
        "masks": _packed(ledger.masks, problem.arms.count),
        **{f"column {name}": x for name, x in problem.arms.table.items()},
    }
    write(path, header, arrays)


def load(path: str | os.PathLike[str], declared: Problem, present: Learner) -> Saved:
    header, arrays = read(path)
    try:
        header, arrays = migrated(header, arrays)
        problem = _problem(header, arrays, declared, present)
        if differs := difference(header["declaration"], _fingerprint(present, problem)):
            raise _Mismatch(differs)
        counters = header["clock"], header["issued"], header["seed"]
        require(all(type(n) is int and 0 <= n < 2**53 for n in counters), "a counter is invalid")
        learner = _learner(header, arrays, _belief(header, arrays, problem, present), present)
        rng = np.random.default_rng()
        rng.bit_generator.state = header["random_state"]
        ledger = _ledger(header["issued"], arrays["pending"], problem)
        ledger.masks = _unpacked(arrays["masks"], problem.arms.count)
        return Saved(learner, ledger, rng)
    except _Mismatch as error:
        raise ValueError(
            f"{path} was saved for a different model. It differs in its {error}."
        ) from None
    except (ValueError, KeyError, TypeError, IndexError, OverflowError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: {error}.") from None


def _problem(header: Header, arrays: Arrays, declared: Problem, present: Learner) -> Problem:
    """The declared problem, with any arms that the file has added."""
    labels = header["labels"]
    columns = {name[7:]: x for name, x in arrays.items() if name.startswith("column ")}

    def begins_with(problem: Problem) -> bool:
        count, table = problem.arms.count, problem.arms.table
        return (
            columns.keys() == table.keys()
            and labels[:count] == [_encode(x) for x in problem.arms.labels]
            and all(np.array_equal(columns[name][:count], x) for name, x in table.items())
        )

    problem = present.problem if begins_with(present.problem) else declared
    count = problem.arms.count
    if not begins_with(problem) or (len(labels) > count and not columns):
        raise _Mismatch("arms")
    if len(labels) == count:
        return problem
    added = {name: x[count:] for name, x in columns.items()}
    return problem.with_more_arms(Table([_decode(x) for x in labels[count:]], added, True))


def _state(belief: Belief, arrays: Arrays, kind: str) -> State:
    state = belief.state_from([x for name, x in arrays.items() if name.startswith(kind)])
    require(state is not None, "its belief is not valid")
    return state


def _belief(header: Header, arrays: Arrays, problem: Problem, present: Learner) -> Belief:
    """One on the route that the file's state is of."""
    method = header["method"]
    if method not in METHODS or present.options.method not in ("auto", method):
        raise _Mismatch(f"method, {method!r}")
    if problem is present.problem and method == present.belief.method:
        return present.belief
    try:
        builder = Builder(problem, present.options)
        return builder.build(method, lambda belief: _state(belief, arrays, "start"))[0]
    except Declined:
        raise _Mismatch(f"method, {method!r}") from None


def _require_pulls(arms: np.ndarray, contexts: np.ndarray, problem: Problem) -> None:
    require(np.isin(arms, np.arange(problem.arms.count)).all(), "it names an unknown arm")
    require(not np.isnan(contexts).any(), "a context is missing")


def _learner(header: Header, arrays: Arrays, belief: Belief, present: Learner) -> Learner:
    records, blank = arrays["history"], History(belief.problem)
    require(records.shape[1:] == (blank.width,), "its tables have the wrong size")
    pulls, clocks = blank.pulls(records), records[:, CLOCK]
    _require_pulls(records[:, ARM], pulls.context, belief.problem)
    require(
        (np.diff(clocks, prepend=0, append=header["clock"]) >= 0).all(),
        "its history is out of order",
    )
    require(((pulls.weight > 0) & (pulls.weight < np.inf)).all(), "a weight is invalid")
    start, state = _state(belief, arrays, "start"), _state(belief, arrays, "state")
    learner = present.moved_to(belief, start, state, records)
    learner.intake.checked(pulls, lambda row: f"in row {row} of its history: ")
    learner.clock, learner.seed = header["clock"], header["seed"]
    learner.warns, learner.summed = bool(header["warns"]), bool(header["summed"])
    learner.doubt = _doubt(arrays, belief)
    return learner


def _doubt(arrays: Arrays, belief: Belief) -> Doubt:
    wider = _state(belief, arrays, "wider") if "wider 0" in arrays else None
    chance, due, trust, power, noise = arrays["doubt"].tolist()
    holds = 0 <= chance < 1 and due >= 0 and 0 <= trust <= 1 and 0 < power <= 1 <= noise < 1e6
    require(holds, "its doubt is not valid")
    return Doubt(chance, due, trust, power, noise, wider)


def _packed(masks: Sequence[Mask], count: int) -> np.ndarray:
    """A row for each mask, of eight arms to a number."""
    rows = [np.ones(count, bool) if x is None else x for x in masks]
    return np.packbits(np.array(rows, dtype=bool).reshape(-1, count), axis=1)


def _unpacked(packed: np.ndarray, count: int) -> tuple[Mask, ...]:
    fits = packed.shape[1:] == (-(-count // 8),) and np.isin(packed, np.arange(256)).all()
    require(fits, "its tables have the wrong size")
    masks = np.unpackbits(packed.astype(np.uint8), axis=1, count=count).astype(bool)
    require(masks.any(axis=1).all(), "a decision had no arm available")
    return tuple(None if x.all() else x for x in masks)


def _ledger(issued: int, pending: np.ndarray, problem: Problem) -> Ledger:
    fits = pending.shape[1:] == (3 + problem.context_width,) and len(pending) <= limits.PENDING
    require(fits, "its tables have the wrong size")
    (ids, arms, probabilities), contexts = pending[:, :3].T, pending[:, 3:]
    _require_pulls(arms, contexts, problem)
    in_order = (np.diff([-1, *ids, issued]) >= 1).all() and not (ids % 1).any()
    require(in_order, "its ids are out of order")
    require(((probabilities > 0) & (probabilities <= 1)).all(), "a probability is invalid")
    ledger = Ledger(issued)
    for id, arm, probability, *context in pending.tolist():
        ledger.add(problem, int(id), int(arm), tuple(context), probability)
    return ledger
