"""Make a learner and a ledger of what was stored.

``recognised`` checks that the stored declaration is the present one, and gives a *blank* learner,
which has learnt nothing. If the stored state can be trusted, the blank one takes it on
(``resumed``, ``upgraded``). Otherwise the events are learnt again (``relearnt``).
"""

from dataclasses import replace

import numpy as np

from pymc_arc.beliefs.conjugate.closed_form import ClosedForm
from pymc_arc.beliefs.doubt import Doubt
from pymc_arc.beliefs.protocol import Belief, Declined, State
from pymc_arc.engine.learner import Learner
from pymc_arc.engine.routes import COLLAPSED, METHODS, BeliefBuilder, kind_of
from pymc_arc.engine.vetting import warn_of_unread
from pymc_arc.errors import SurpriseWarning, warn
from pymc_arc.model.arms import Table
from pymc_arc.model.problem import Problem
from pymc_arc.policies.backlog import Mask
from pymc_arc.records.decisions import DecisionTable
from pymc_arc.records.events import ARM, PLACE, UNREAD, Events
from pymc_arc.records.form import FOREIGN, OUTCOME, Form
from pymc_arc.records.history import History, PullCounts
from pymc_arc.records.intake import Intake
from pymc_arc.records.labels import decoded, encoded
from pymc_arc.records.pending import Ledger
from pymc_arc.records.record import EarlierEvents
from pymc_arc.records.timing import SUM_RTOL
from pymc_arc.storage import fingerprint
from pymc_arc.storage.file import Arrays, require
from pymc_arc.storage.saved import Mismatch, Stored

_MOST_NOISE = (
    1e6  # A stored doubt that inflates the noise this much is damaged. It is a loose bound.
)


def recognised(stored: Stored, present: Learner, declared: Problem | None) -> Learner:
    """Return a learner of the stored declaration, with nothing learnt; or raise ``Mismatch``.

    Given the problem as it was ``declared``, any arms that were added to it come back too.
    """
    problem = _problem(stored, present.problem, declared)
    if problem is present.problem:
        expected = fingerprint.of_learner(present)
    else:
        expected = fingerprint.of_problem(problem, present.drift)
    if differs := fingerprint.difference(stored.header["declaration"], expected):
        raise Mismatch(differs)
    intake = present.intake if problem is present.problem else Intake(problem)
    if differs := _relabelled(_named(stored, intake.reader.form).events.form, intake.reader.form):
        raise Mismatch(differs)
    belief = _belief(stored, problem, present)
    learner = present.emptied_for(belief, _state(belief, stored.arrays, "start"), intake)
    return replace(
        learner, seed=stored.header["seed"], warns_of_conflict=bool(stored.header["warns"])
    )


def is_of_this_release(stored: Stored) -> bool:
    """Return whether it was written in format 3, the first that has the events' likelihood."""
    return "likelihood" in stored.header


def resumed(
    stored: Stored, blank: Learner, earlier: EarlierEvents | None = None
) -> tuple[Learner, Ledger]:
    """Check a stored state against its events, and take it on as it is.

    ``blank`` is what ``recognised`` has returned. ``earlier`` has any events that come before the
    stored ones, as in a database's snapshot.
    """
    reader, arrays = blank.intake.reader, stored.arrays
    events, pending = stored.events.under(reader.form), stored.pending.events.under(reader.form)
    for each in events, pending:
        places = each.rows[:, PLACE]
        are_known = (places >= UNREAD) & (places < blank.problem.arms.count) & (places % 1 == 0)
        lack = np.isnan(each.rows[places != UNREAD, reader.context]).any()
        require(are_known.all() and not lack, "it names an unknown arm, or lacks a context")
    blank.intake.checker.checked(events, lambda row: f"in row {row} of its history: ")
    if not fingerprint.agree(stored.header["likelihood"], fingerprint.of_events(blank, events)):
        raise Mismatch("likelihood of the stored pulls")
    tally = PullCounts(stored.header["first"] + events.size, arrays["tally"]) if earlier else None
    history = History(reader, events, float(stored.header["clock"]), earlier, tally)
    waiting = stored.pending._replace(events=pending)
    information = _information(arrays, blank.belief)
    return _holding(blank, history, arrays), Ledger(reader, stored.mark, waiting, information)


def upgraded(stored: Stored, blank: Learner, events: Events) -> Learner:
    """Return a learner of some events, for which a state was stored in format 1 or 2.

    Those formats' fingerprints saw only the first level of an index and none of the trials, and
    their clocks were rounded. So the state serves only where none of that matters, and the same
    pulls count. Otherwise ``blank`` learns the events, and is itself returned.
    """
    events, history = blank.admitted(events), History(blank.intake.reader)
    history.extend(*history.timed(events))
    is_on_time = blank.drift is None or np.isclose(history.clock, stored.header["clock"], SUM_RTOL)
    is_same = is_on_time and np.isclose(history.weight, stored.header["pulls"], SUM_RTOL)
    if is_same and not any(x.whole for x in blank.problem.layout.context):
        return _holding(blank, history, stored.arrays)
    blank.learn(events)
    return blank


def restored(stored: Stored, blank: Learner) -> tuple[Learner, Ledger]:
    """Return the learner and the ledger of a recognised file, of any format."""
    if is_of_this_release(stored):
        return resumed(stored, blank)
    stored = _named(stored, blank.intake.reader.form)
    learner = upgraded(stored, blank, stored.events)
    information = _information(stored.arrays, blank.belief) if learner is not blank else {}
    pending = admitted(stored.pending, learner)
    return learner, Ledger(learner.intake.reader, stored.mark, pending, information)


def relearnt(stored: Stored, present: Learner) -> tuple[Learner, Ledger]:
    """Learn a file's record under a declaration that is not the one that saved it."""
    reader = present.intake.reader
    for name in sorted(reader.form.levels) if stored.header.get("unnamed levels") else ():
        warn(
            f"The file does not name the levels of {name!r}, so they are read by position. If they "
            "have moved, restore it under the old declaration and save it first.",
            SurpriseWarning,
        )
    stored = _named(stored, reader.form)
    learner = learnt_again(present, stored.events, stored.pending)
    mark = stored.mark._replace(masks=_masks(stored, learner))
    ledger = Ledger(reader, mark, admitted(stored.pending, learner))
    return replace(learner, seed=stored.header["seed"]), ledger


def learnt_again(present: Learner, events: Events, pending: DecisionTable) -> Learner:
    """Return a learner of a new declaration, which refuses stored pulls that it rules out."""
    learner = present.emptied_for(present.belief, present.knowledge.start, present.intake)
    events = learner.admitted(events, strict=True)
    learner.warns_of_conflict = True
    unlisted = np.count_nonzero(
        ~learner.intake.reader.are_choosable(admitted(pending, learner).events)
    )
    warn_of_unread(events, learner.intake, 0, int(unlisted))
    learner.learn(events)
    return learner


def admitted(pending: DecisionTable, learner: Learner) -> DecisionTable:
    """Return pending decisions with the places that a learner's declaration gives them."""
    return pending._replace(events=learner.admitted(pending.events))


def _masks(stored: Stored, learner: Learner) -> list[Mask]:
    """Return the stored masks over a new declaration's arms. A new arm counts as available."""
    arms = Events.blank(stored.events.form, stored.header["declared arms"])
    arms.rows[:, ARM] = np.arange(arms.size)
    reader = learner.intake.reader
    places = reader.places(arms.under(reader.form))
    masks = []
    for old in stored.mark.masks:
        mask = np.ones(learner.problem.arms.count, bool)
        mask[places[places >= 0]] = True if old is None else old[places >= 0]
        masks.append(None if mask.all() or not mask.any() else mask)
    return masks


def _named(stored: Stored, declared: Form) -> Stored:
    """Give the declaration's names to the levels of a format 1 file, which stored none."""
    if not stored.header.get("unnamed levels"):
        return stored
    form = stored.events.form.with_levels(declared.levels)
    pending = stored.pending._replace(events=stored.pending.events._replace(form=form))
    return stored._replace(events=stored.events._replace(form=form), pending=pending)


def _relabelled(stored: Form, present: Form) -> str | None:
    """Return what the two forms number differently, if anything."""
    # Earlier releases did not name the values of every outcome that has labels.
    cells = [x for x in present.cells if x.section != OUTCOME or x.name in stored.levels]
    for name in dict.fromkeys(x.name for x in [*present.inputs, *cells]):
        declared = {x: code for x, code in stored.levels.get(name, {}).items() if code < FOREIGN}
        if declared != present.levels.get(name, {}):
            return f"labels for {name!r}"
    joint = present.joined(stored)
    for place, (cell, position) in enumerate(zip(present.cells, joint.cells)):
        if position != place:
            return f"labels for {cell.name!r}"
    return (
        None if (joint.arms[: len(present.arms)] == np.arange(len(present.arms))).all() else "arms"
    )


def _problem(stored: Stored, present: Problem, declared: Problem | None) -> Problem:
    """Return the problem with the stored arms, added ones included; or raise ``Mismatch``."""
    form, count = stored.events.form, stored.header["declared arms"]
    names = stored.header["declaration"]["facts"]["arm columns"]

    def begins_with(problem: Problem) -> bool:
        size, width = problem.table.shape
        return (
            size <= count
            and names == list(problem.arms.table)
            and form.arms[:size] == [encoded(x) for x in problem.arms.labels]
            and np.array_equal(form.table[:size, :width], problem.table)
        )

    problem = declared if declared and not begins_with(present) else present
    size, width = problem.table.shape
    if not begins_with(problem) or (count > size and (problem.space or not (names and declared))):
        raise Mismatch("arms")
    if count == size:
        return problem
    labels = [decoded(x) for x in form.arms[size:count]]
    for label in (x for x in labels if isinstance(x, dict)):
        raise Mismatch(f"arms: declare the added arm {label['text']} before restoring")
    added = dict(zip(names, problem.split_inputs(form.table[size:count, :width])))
    return problem.with_more_arms(Table(labels, added, True))


def _state(belief: Belief, arrays: Arrays, kind: str) -> State:
    """Return the arrays of one kind ("start", "state" or "wider") as a state of the belief."""
    state = belief.state_from([x for name, x in arrays.items() if name.startswith(kind)])
    require(state is not None, "its belief is not valid")
    assert state is not None
    return state


def _belief(stored: Stored, problem: Problem, present: Learner) -> Belief:
    """Return a belief on the route that the stored state was made by; or raise ``Mismatch``."""
    method = stored.header["method"]
    route = "sampling" if method == COLLAPSED else method
    if route not in METHODS or present.options.method not in ("auto", route):
        raise Mismatch(f"method, {route!r}")
    censored = bool(stored.header.get("censored", method == "sampling"))
    present_route = kind_of(present.belief), present.belief.takes_censored
    if problem is present.problem and (method, censored) == present_route:
        return present.belief
    try:
        builder = BeliefBuilder(problem, present.options, censored)
        return builder.build(method, lambda belief: _state(belief, stored.arrays, "start"))[0]
    except Declined:
        raise Mismatch(f"method, {route!r}") from None


def _holding(blank: Learner, history: History, arrays: Arrays) -> Learner:
    """Return a learner with a history, and the stored state and doubt that follow from it."""
    learner = blank.holding(history, _state(blank.belief, arrays, "state"))
    wider = _state(blank.belief, arrays, "wider") if "wider 0" in arrays else None
    chance, due, trust, power, noise = arrays["doubt"].tolist()
    holds = 0 <= chance < 1 and due >= 0 and 0 <= trust <= 1 and 0 < power <= noise < _MOST_NOISE
    require(holds, "its doubt is not valid")
    doubt = Doubt(chance, due, trust, power, noise, wider)
    return replace(learner, knowledge=learner.knowledge.at(learner.state, doubt))


def _information(arrays: Arrays, belief: Belief) -> dict[int, np.ndarray]:
    """Return what each pending pull will tell of the unknowns, by its decision's id.

    Each stored row is an id and then one row of that pull's information. It can be measured again,
    so a file need not have it.
    """
    if (rows := arrays.get("information")) is None:
        return {}
    size = belief.problem.unknown_count if isinstance(belief, ClosedForm) else belief.density.size
    require(rows.shape[1:] == (1 + size,) and np.isfinite(rows).all(), "a pending pull is invalid")
    each = np.split(rows, np.flatnonzero(np.diff(rows[:, 0])) + 1)
    return {int(x[0, 0]): x[:, 1:].copy() for x in each}
