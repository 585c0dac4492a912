"""A bandit's record, and the state that follows from it, as the header and arrays of a file."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from pymc_arc.engine.live import BanditState
from pymc_arc.engine.routes import kind_of
from pymc_arc.policies.backlog import Mask
from pymc_arc.records.decisions import DecisionTable
from pymc_arc.records.events import DECISION, EXACT_INTEGERS, Events
from pymc_arc.records.pending import Mark
from pymc_arc.storage import encoding, fingerprint
from pymc_arc.storage.file import Arrays, Header, require
from pymc_arc.storage.migration import migrated


class Mismatch(ValueError):
    """What was stored is whole, but is of another declaration."""


class Stored(NamedTuple):
    """The contents of a file. All that does not depend on the model has been checked."""

    header: Header  # It has been migrated to the present version, and so have the arrays.
    arrays: Arrays
    events: Events  # The record, from the number ``header["first"]`` on.
    pending: DecisionTable
    mark: Mark  # How many decisions had been made, and the latest masks.
    rng: np.random.Generator  # The bandit's generator, in the state that it had.


def contents(held: BanditState, first: int = 0) -> tuple[Header, Arrays]:
    """Return the header and the arrays of a bandit, without the events before number ``first``."""
    learner, ledger, rng = held
    pending = ledger.decided()
    events = learner.history.events(first)
    waiting = pending.events.under(events.form)
    events = events.under(waiting.form)  # So the two tables share one form.
    header, arrays = encoding.contents(events)
    start, doubt = learner.knowledge.start, learner.knowledge.doubt
    header |= {
        "declaration": fingerprint.of_learner(learner),
        "likelihood": fingerprint.of_events(learner, events),
        "declared arms": learner.problem.arms.count,
        "method": kind_of(learner.belief),
        "censored": learner.belief.takes_censored,
        "first": first,
        "clock": learner.history.clock,
        "issued": ledger.issued,
        "seed": learner.seed,
        "warns": learner.warns_of_conflict,
        "random_state": rng.bit_generator.state,
    }
    arrays |= {
        "pending": waiting.rows,
        "chances": np.array([pending.probability, pending.run]),
        "masks": _packed(ledger.backlog.masks, learner.problem.arms.count),
        "doubt": np.array(doubt.numbers(), dtype=float),
    }
    states = {"state": learner.state, "start": start, "wider": doubt.state or ()}
    arrays |= {f"{kind} {i}": x for kind, state in states.items() for i, x in enumerate(state)}
    if measured := ledger.backlog.measured():
        ids = np.repeat([*measured], [len(x) for x in measured.values()])
        arrays["information"] = np.column_stack([ids, np.concatenate([*measured.values()])])
    return header, arrays


def _packed(masks: Sequence[Mask], count: int) -> np.ndarray:
    """Return a row for each mask, with the flags of eight arms in each number."""
    rows = [np.ones(count, bool) if x is None else x for x in masks]
    return np.packbits(np.array(rows, dtype=bool).reshape(-1, count), axis=1)


@contextmanager
def blaming(source: object) -> Iterator[None]:
    """Turn any error in reading stored contents into one that names their file or database."""
    try:
        yield
    except Mismatch as error:
        raise Mismatch(
            f"{source} was saved for a different model. It differs in its {error}. To learn its "
            "history again under this one, pass relearn=True."
        ) from None
    except ConnectionError:
        raise
    except (ValueError, KeyError, TypeError, IndexError, OverflowError, AttributeError) as error:
        raise ValueError(f"{source} is damaged: {error}.") from None


def stored(header: Header, arrays: Arrays) -> Stored:
    """Migrate and check what was read from a file, as far as is possible without the model."""
    header, arrays = migrated(header, arrays)
    counters = (header[x] for x in ("first", "issued", "seed", "declared arms"))
    are_counts = all(type(n) is int and 0 <= n < EXACT_INTEGERS for n in counters)
    require(are_counts and 0 <= header["clock"] < np.inf, "a counter is invalid")
    events = encoding.events_in(header, arrays, header["first"])
    require(header["declared arms"] <= len(events.form.arms), "it lacks some arms")
    pending = DecisionTable(Events(events.form, arrays["pending"]), *arrays["chances"])
    _require_pending(pending, header["issued"])
    masks = _unpacked(arrays["masks"], header["declared arms"])
    rng = np.random.default_rng()
    rng.bit_generator.state = header["random_state"]
    return Stored(header, arrays, events, pending, Mark(header["issued"], masks), rng)


def _require_pending(pending: DecisionTable, issued: int) -> None:
    encoding.require_valid(pending.events)
    ids, chances = pending.events.rows[:, DECISION], pending.probability
    require((np.diff(ids, prepend=-1, append=issued) >= 1).all(), "its ids are out of order")
    are_valid = chances.shape == ids.shape and ((chances > 0) & (chances <= 1)).all()
    require(are_valid and np.isfinite(pending.run).all(), "a probability is invalid")


def _unpacked(packed: np.ndarray, count: int) -> tuple[Mask, ...]:
    """Return the masks of ``count`` arms that ``_packed`` wrote, checked."""
    fits = packed.shape[1:] == (-(-count // 8),) and np.isin(packed, np.arange(256)).all()
    require(fits, "its tables have the wrong size")
    masks = np.unpackbits(packed.astype(np.uint8), axis=1, count=count).astype(bool)
    require(masks.any(axis=1).all(), "a decision had no arm available")
    return tuple(None if x.all() else x for x in masks)
