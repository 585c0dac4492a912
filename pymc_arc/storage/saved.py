"""A bandit's state as the header and arrays of a file, and back."""

import os
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_arc import limits
from pymc_arc.beliefs.protocol import Belief, Declined, State
from pymc_arc.beliefs.routes import Settings, build
from pymc_arc.model.arms import Table
from pymc_arc.model.problem import Problem
from pymc_arc.policies.situation import Setting
from pymc_arc.records.history import History
from pymc_arc.records.intake import Intake
from pymc_arc.records.pending import Ledger
from pymc_arc.storage.file import read, require, write
from pymc_arc.storage.fingerprint import difference, fingerprint


class Saved(NamedTuple):
    setting: Setting
    state: State
    history: History
    ledger: Ledger
    clock: int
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


def _fingerprint(belief: Belief, setting: Setting) -> dict[str, Any]:
    return belief.derived.get("fingerprint", lambda: fingerprint(belief.problem, setting.drift))


def save(path: str | os.PathLike[str], saved: Saved) -> None:
    setting, state, history, ledger, clock, rng = saved
    problem = setting.belief.problem
    header = {
        "declaration": _fingerprint(setting.belief, setting),
        "method": setting.belief.method,
        "labels": [_encode(x) for x in problem.arms.labels],
        "clock": clock,
        "issued": ledger.issued,
        "seed": setting.seed,
        "random_state": rng.bit_generator.state,
    }
    pending = [
        (x.decision.id, x.arm, x.decision.probability, *x.context) for x in ledger.entries.values()
    ]
    arrays = {
        "history": history.records(),
        "pending": np.array(pending, dtype=float).reshape(-1, 3 + problem.context_width),
        **{f"state {i}": x for i, x in enumerate(state)},
        **{f"start {i}": x for i, x in enumerate(setting.start)},
        **{f"column {name}": x for name, x in problem.arms.table.items()},
    }
    write(path, header, arrays)


def load(
    path: str | os.PathLike[str], declared: Problem, setting: Setting, settings: Settings
) -> tuple[Saved, Intake]:
    header, arrays = read(path)
    try:
        belief = _belief(header, arrays, declared, setting, settings)
        return _saved(header, arrays, belief, setting)
    except _Mismatch as error:
        raise ValueError(
            f"{path} was saved for a different model. It differs in its {error}."
        ) from None
    except (ValueError, KeyError, TypeError, IndexError, OverflowError, AttributeError) as error:
        raise ValueError(f"{path} is damaged: {error}.") from None


def _belief(
    header: dict[str, Any],
    arrays: dict[str, np.ndarray],
    declared: Problem,
    setting: Setting,
    settings: Settings,
) -> Belief:
    """The belief that the file's state is of: with any arms added since, and on the same route."""
    labels, method, belief = header["labels"], header["method"], setting.belief
    columns = {name[7:]: x for name, x in arrays.items() if name.startswith("column ")}

    def begins_with(problem: Problem) -> bool:
        count, table = problem.arms.count, problem.arms.table
        same = columns.keys() == table.keys() and labels[:count] == [
            *map(_encode, problem.arms.labels)
        ]
        return same and all(np.array_equal(columns[name][:count], x) for name, x in table.items())

    problem = belief.problem if begins_with(belief.problem) else declared
    count = problem.arms.count
    if not begins_with(problem) or (len(labels) > count and not columns):
        raise _Mismatch("arms")
    if len(labels) > count:
        added = Table(
            [*map(_decode, labels[count:])], {name: x[count:] for name, x in columns.items()}
        )
        problem = problem.with_more_arms(added)
    own = (
        _fingerprint(belief, setting)
        if problem is belief.problem
        else fingerprint(problem, setting.drift)
    )
    if differs := difference(header["declaration"], own):
        raise _Mismatch(differs)
    if method not in ("conjugate", "moment", "sampling") or settings.method not in ("auto", method):
        raise _Mismatch(f"method, {method!r}")
    if problem is belief.problem and method == belief.method:
        return belief
    try:
        return build(problem, method, settings)
    except Declined:
        raise _Mismatch(f"method, {method!r}") from None


def _saved(
    header: dict[str, Any], arrays: dict[str, np.ndarray], belief: Belief, setting: Setting
) -> tuple[Saved, Intake]:
    problem, intake = belief.problem, Intake(belief.problem)
    state, start = (
        tuple(x for name, x in arrays.items() if name.startswith(kind))
        for kind in ("state", "start")
    )
    require(belief.fits(state) and belief.fits(start), "its belief is not valid")
    clock, issued, seed = header["clock"], header["issued"], header["seed"]
    require(
        all(type(n) is int and 0 <= n < 2**53 for n in (clock, issued, seed)),
        "a counter is invalid",
    )
    records, pending, history = arrays["history"], arrays["pending"], History(problem)
    widths = (records.shape[1:], pending.shape[1:]) == (
        (history.width,),
        (3 + problem.context_width,),
    )
    require(widths and len(pending) <= limits.PENDING, "its tables have the wrong size")
    arms, ids = np.concatenate([records[:, 0], pending[:, 1]]), pending[:, 0]
    require(np.isin(arms, np.arange(problem.arms.count)).all(), "it names an unknown arm")
    require((records[:, 1] <= clock).all(), "its history lies in the future")
    require(
        (np.diff([-1, *ids, issued]) >= 1).all() and not (ids % 1).any(), "its ids are out of order"
    )
    require(((pending[:, 2] > 0) & (pending[:, 2] <= 1)).all(), "a probability is invalid")
    contexts = np.concatenate([history.pulls(records).context, pending[:, 3:]])
    require(not np.isnan(contexts).any(), "a context is missing")
    intake.checked(history.pulls(records), lambda row: f"in row {row} of its history: ")
    ledger, rng = Ledger(issued), np.random.default_rng()
    for id, arm, probability, *context in pending.tolist():
        ledger.add(problem, int(id), int(arm), tuple(context), probability)
    rng.bit_generator.state = header["random_state"]
    setting = setting._replace(belief=belief, start=start, seed=seed)
    return Saved(setting, state, History(problem, records), ledger, clock, rng), intake
