"""A bandit's state as the header and arrays of a file, and back."""

import secrets
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_arc.beliefs.conjugate.closed_form import ClosedForm
from pymc_arc.beliefs.doubt import Doubt
from pymc_arc.beliefs.protocol import Belief, Declined, State
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.live import Held
from pymc_arc.engine.routes import METHODS, Builder
from pymc_arc.model.arms import Table
from pymc_arc.model.problem import Problem
from pymc_arc.policies.backlog import Mask
from pymc_arc.records.history import ARM, CLOCK, CONTEXT, PULLS, History
from pymc_arc.records.pending import Ledger
from pymc_arc.storage.file import Arrays, Header, require
from pymc_arc.storage.fingerprint import difference, fingerprint
from pymc_arc.storage.legend import Legend, Shelf, encoded
from pymc_arc.storage.migration import migrated

# A pending decision is its id, its arm, its probability, its run, and then its context.
PENDING_ARM, PENDING = 1, 4


class Mismatch(ValueError):
    """What was stored is whole, but is of another declaration."""


class Stored(NamedTuple):
    """All that does not depend on the model, checked."""

    shelves: list[Shelf]  # The first is the history.
    pending: np.ndarray
    masks: tuple[Mask, ...]
    clock: int
    issued: int
    seed: int
    summed: bool
    rng: np.random.Generator


def _fingerprint(learner: Learner, problem: Problem) -> dict[str, Any]:
    if problem is not learner.problem:
        return fingerprint(problem, learner.drift)
    return learner.belief.derived.get("fingerprint", lambda: fingerprint(problem, learner.drift))


def contents(held: Held) -> tuple[Header, Arrays]:
    (learner, ledger, rng), problem = held, held.learner.problem
    start, doubt = learner.knowledge.start, learner.knowledge.doubt
    header, arrays = Legend.of(problem).contents()
    header |= {
        "declaration": _fingerprint(learner, problem),
        "method": learner.belief.method,
        "clock": learner.clock,
        "issued": ledger.issued,
        "seed": learner.seed,
        "warns": learner.warns,
        "summed": learner.summed,
        "random_state": rng.bit_generator.state,
        "shelves": [],
    }
    pending = [
        (id, x.arm, x.decision.probability, x.decision._run, *x.context)
        for id, x in ledger.entries.items()
    ]
    arrays |= {
        "history": learner.history.records(),
        "pending": np.array(pending, dtype=float).reshape(-1, PENDING + problem.context_width),
        "masks": _packed(ledger.backlog.masks, problem.arms.count),
        "doubt": np.array(doubt.numbers(), dtype=float),
    }
    states = {"state": learner.state, "start": start, "wider": doubt.state or ()}
    arrays |= {f"{kind} {i}": x for kind, state in states.items() for i, x in enumerate(state)}
    if measured := [np.insert(x, 0, id, axis=1) for id, x in ledger.backlog.measured().items()]:
        arrays["information"] = np.concatenate(measured)
    for i, (legend, records) in enumerate(learner.shelves):
        labels, columns = legend.contents(f"shelf {i} ")
        header["shelves"].append(labels)
        arrays |= columns | {f"shelf {i} history": records}
    return header, arrays


def _packed(masks: Sequence[Mask], count: int) -> np.ndarray:
    """A row for each mask, of eight arms to a number."""
    rows = [np.ones(count, bool) if x is None else x for x in masks]
    return np.packbits(np.array(rows, dtype=bool).reshape(-1, count), axis=1)


@contextmanager
def blaming(source: Any) -> Iterator[None]:
    """Say which file, or database, could not be opened."""
    try:
        yield
    except Mismatch as error:
        raise Mismatch(
            f"{source} was saved for a different model. It differs in its {error}. To learn its "
            "history again under this one, pass relearn=True."
        ) from None
    except (ValueError, KeyError, TypeError, IndexError, OverflowError, AttributeError) as error:
        raise ValueError(f"{source} is damaged: {error}.") from None


def stored(header: Header, arrays: Arrays) -> Stored:
    header, arrays = migrated(header, arrays)
    counters = clock, issued, _ = header["clock"], header["issued"], header["seed"]
    require(all(type(n) is int and 0 <= n < 2**53 for n in counters), "a counter is invalid")
    parts = [("", header), *((f"shelf {i} ", x) for i, x in enumerate(header["shelves"]))]
    shelves = [
        Shelf(Legend.read(x, arrays, prefix), arrays[f"{prefix}history"]) for prefix, x in parts
    ]
    for legend, records in shelves:
        _require_rows(records, legend, ARM, CONTEXT, sum(x.size for x in legend.outcomes))
        in_order = np.diff(records[:, CLOCK], prepend=0, append=clock) >= 0
        require(in_order.all(), "its history is out of order")
        require(
            ((records[:, PULLS] > 0) & (records[:, PULLS] < np.inf)).all(), "a weight is invalid"
        )
    _require_pending(arrays["pending"], shelves[0].legend, issued)
    masks, rng = _unpacked(arrays["masks"], len(header["labels"])), np.random.default_rng()
    rng.bit_generator.state = header["random_state"]
    return Stored(shelves, arrays["pending"], masks, *counters, bool(header["summed"]), rng)


def _require_rows(rows: np.ndarray, legend: Legend, arm: int, context: int, outcomes: int) -> None:
    """``arm`` and ``context`` are the first columns of those, and ``outcomes`` how many follow."""
    end = context + sum(x.size for x in legend.context)
    require(rows.shape[1:] == (end + outcomes,), "its tables have the wrong size")
    require(np.isin(rows[:, arm], np.arange(len(legend.labels))).all(), "it names an unknown arm")
    require(np.isfinite(rows[:, :context]).all(), "a row is invalid")
    require(not np.isnan(rows[:, context:end]).any(), "a context is missing")


def _require_pending(pending: np.ndarray, legend: Legend, issued: int) -> None:
    _require_rows(pending, legend, PENDING_ARM, PENDING, 0)
    ids, _, probabilities, _ = pending[:, :PENDING].T
    in_order = (np.diff([-1, *ids, issued]) >= 1).all() and not (ids % 1).any()
    require(in_order, "its ids are out of order")
    require(((probabilities > 0) & (probabilities <= 1)).all(), "a probability is invalid")


def _unpacked(packed: np.ndarray, count: int) -> tuple[Mask, ...]:
    fits = packed.shape[1:] == (-(-count // 8),) and np.isin(packed, np.arange(256)).all()
    require(fits, "its tables have the wrong size")
    masks = np.unpackbits(packed.astype(np.uint8), axis=1, count=count).astype(bool)
    require(masks.any(axis=1).all(), "a decision had no arm available")
    return tuple(None if x.all() else x for x in masks)


def ledger(found: Stored, problem: Problem, measured: Mapping[int, np.ndarray]) -> Ledger:
    """Its later decisions are of a new run."""
    made = Ledger(problem.arms.count, found.issued, found.masks, 1 + secrets.randbits(52))
    for id, arm, probability, run, *context in found.pending.tolist():
        made.add(
            problem, int(id), int(arm), tuple(context), probability, int(run), measured.get(id)
        )
    return made


def opened(header: Header, arrays: Arrays, present: Learner, declared: Problem | None) -> Held:
    """Given the problem as it was ``declared``, any arms that were added to it come back too."""
    header, arrays = migrated(header, arrays)
    found = stored(header, arrays)
    (legend, records), *shelves = found.shelves
    problem = _problem(legend, present.problem, declared)
    if differs := difference(header["declaration"], _fingerprint(present, problem)):
        raise Mismatch(differs)
    if differs := legend.relabelled(Legend.of(problem)):
        raise Mismatch(f"labels for {differs!r}")
    belief, history = _belief(header, arrays, problem, present), History(problem, records)
    start, state = _state(belief, arrays, "start"), _state(belief, arrays, "state")
    learner = present.moved_to(belief, start, state, history)
    learner.intake.checked(history.pulls(records), lambda row: f"in row {row} of its history: ")
    learner.clock, learner.seed, learner.summed = found.clock, found.seed, found.summed
    learner.knowledge = learner.knowledge.at(state, _doubt(arrays, belief))
    learner.warns, learner.shelves = bool(header["warns"]), tuple(shelves)
    return Held(learner, ledger(found, problem, _information(arrays, belief)), found.rng)


def _information(arrays: Arrays, belief: Belief) -> dict[int, np.ndarray]:
    """Each row is the id of a pending decision, and then a row of its information. That can be
    measured again, so a file need not have it.
    """
    if (rows := arrays.get("information")) is None:
        return {}
    size = belief.problem.unknowns if isinstance(belief, ClosedForm) else belief.density.size
    require(rows.shape[1:] == (1 + size,) and np.isfinite(rows).all(), "a pending pull is invalid")
    each = np.split(rows, np.flatnonzero(np.diff(rows[:, 0])) + 1)
    return {int(x[0, 0]): x[:, 1:].copy() for x in each}


def _decoded(label: Any) -> Any:
    if isinstance(label, dict) and "text" in label:
        raise Mismatch(f"arms: declare the added arm {label['text']} before restoring")
    if isinstance(label, dict):
        return pd.Timestamp(label["time"])
    return tuple(map(_decoded, label)) if isinstance(label, list) else label


def _problem(legend: Legend, present: Problem, declared: Problem | None) -> Problem:
    labels, columns = legend.labels, legend.table

    def begins_with(problem: Problem) -> bool:
        count, table = problem.arms.count, problem.arms.table
        return (
            columns.keys() == table.keys()
            and labels[:count] == [encoded(x) for x in problem.arms.labels]
            and all(np.array_equal(columns[name][:count], x) for name, x in table.items())
        )

    problem = declared if declared and not begins_with(present) else present
    count = problem.arms.count
    if not begins_with(problem) or (len(labels) > count and not (columns and declared)):
        raise Mismatch("arms")
    if len(labels) == count:
        return problem
    added = {name: x[count:] for name, x in columns.items()}
    return problem.with_more_arms(Table([_decoded(x) for x in labels[count:]], added, True))


def _state(belief: Belief, arrays: Arrays, kind: str) -> State:
    state = belief.state_from([x for name, x in arrays.items() if name.startswith(kind)])
    require(state is not None, "its belief is not valid")
    return state


def _belief(header: Header, arrays: Arrays, problem: Problem, present: Learner) -> Belief:
    """One on the route that the stored state is of."""
    method = header["method"]
    if method not in METHODS or present.options.method not in ("auto", method):
        raise Mismatch(f"method, {method!r}")
    if problem is present.problem and method == present.belief.method:
        return present.belief
    try:
        builder = Builder(problem, present.options)
        return builder.build(method, lambda belief: _state(belief, arrays, "start"))[0]
    except Declined:
        raise Mismatch(f"method, {method!r}") from None


def _doubt(arrays: Arrays, belief: Belief) -> Doubt:
    wider = _state(belief, arrays, "wider") if "wider 0" in arrays else None
    chance, due, trust, power, noise = arrays["doubt"].tolist()
    holds = 0 <= chance < 1 and due >= 0 and 0 <= trust <= 1 and 0 < power <= noise < 1e6
    require(holds, "its doubt is not valid")
    return Doubt(chance, due, trust, power, noise, wider)
