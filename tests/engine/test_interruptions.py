"""Ctrl-C at any line of a change, and a fork at any line of another thread's."""

import os
import signal
import sys
import threading
from functools import partial
from itertools import count

import pandas as pd
import pytest
from numpy.testing import assert_allclose

from pymc_arc.engine import changes
from tests.declare import clicks, contextual, fresh

CONTEXT = {"x": 0.5}
CALLS = {
    "choose": lambda x: x.choose(CONTEXT),
    "choose_many": lambda x: x.choose_many(2, CONTEXT),
    "update": lambda x: x.update(x.pending[2], 1.0),
    "cancel": lambda x: x.cancel(x.pending[2]),
    "expire": lambda x: x.expire(0, observed=0.5),
    "revise": lambda x: x.revise(0, -1.0),
    "ids": lambda x: x.update_many({"id": [0, 1, 2, 3], "y": 0.25}, ids="id", revise=True),
    "key": lambda x: x.update_many({"arm": [1, 2], "x": 1, "y": 0.5}, key="arm"),
}
# The files in which the state that outlasts a call is changed.
CHANGING = ("live.py", "pending.py", "backlog.py", "record.py", "follower.py", "connections.py")


def at_line(number, action, call):
    """Run ``action`` at that line of ``call``, counting in CHANGING. Say if it was reached."""
    lines = count()

    def trace(frame, event, argument):
        if event == "line" and next(lines) == number:
            action()
        return trace if frame.f_code.co_filename.endswith(CHANGING) else None

    before = sys.gettrace()
    sys.settrace(trace)
    try:
        call()
    except KeyboardInterrupt:
        pass
    finally:
        sys.settrace(before)
    return next(lines) > number


def press_ctrl_c():
    raise KeyboardInterrupt


def started():
    player = fresh(contextual)
    made = player.choose_many(4, CONTEXT, available=[1])
    player.update(made[0], 1.0)
    player.cancel(made[1])
    return player


def shown(player):
    scores = player.scores(CONTEXT)
    return player.history[["arm", "y"]].to_numpy().tolist(), [*player.pending], scores.score


def assert_one_of(player, *states):
    history, pending, scores = shown(player)
    [expected, *_] = [x[2] for x in states if (history, pending) == x[:2]]
    if len(pending) < 3:  # A new decision's arm is random.
        assert_allclose(scores, expected, rtol=1e-9)


@pytest.mark.parametrize("name", CALLS)
@pytest.mark.parametrize("stored", [False, pytest.param(True, marks=pytest.mark.slow)])
@pytest.mark.mostly_slow
def test_a_change_that_is_interrupted_is_all_or_nothing(name, stored, tmp_path):
    start, done = started(), started()
    CALLS[name](done)
    states = shown(start), shown(done)
    for line in count(0, 7):
        player = start.copy()
        if stored:
            player.connect(f"sqlite:///{tmp_path}/db", name=str(line))
        if not at_line(line, press_ctrl_c, partial(CALLS[name], player)):
            break
        assert_one_of(player, *states)
        player.expire(0)
        player.update_many({"id": [0, 1, 2, 3], "y": 2.0}, ids="id", revise=True)
        assert player.history.y.tolist().count(2.0) == 4
    assert line > 20


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("name", ["choose_many", "ids"])
@pytest.mark.parametrize("stored", [False, True])
@pytest.mark.mostly_slow
def test_the_child_of_a_fork_goes_on_whatever_another_thread_was_doing(name, stored, tmp_path):
    for line in count(0, 37):
        player, reached, forked = started(), threading.Event(), threading.Event()
        if stored:
            player.connect(f"sqlite:///{tmp_path}/db", name=str(line))

        def run(player=player, line=line, reached=reached, forked=forked):
            # A fork waits for a statement that is under way, so the thread goes on in any case.
            at_line(line, lambda: reached.set() or forked.wait(0.05), lambda: CALLS[name](player))

        (thread := threading.Thread(target=run)).start()
        while thread.is_alive() and not reached.wait(0.001):
            continue
        if not reached.is_set():
            break
        if not (child := os.fork()):
            try:
                signal.alarm(60)
                player.update(player.choose(CONTEXT), 1.0)
                player.expire(0, observed=0.0)
                os._exit(len(player.history) not in ((4, 6) if name == "choose_many" else (4, 5)))
            finally:
                os._exit(2)
        forked.set()
        thread.join()
        assert os.waitpid(child, 0)[1] == 0, line
    assert line > 50


def test_cancellations_are_recorded_with_no_update(monkeypatch):
    player, recorded, of_cancelled = fresh(clicks), [], changes.of_cancelled

    def counting(learner, ledger):
        events, closed = of_cancelled(learner, ledger)
        recorded.append(len(closed))
        return events, closed

    monkeypatch.setattr(changes, "of_cancelled", counting)
    for decision in player.choose_many(1001):
        player.cancel(decision)
    assert recorded == [1000]
    player.update_many({"id": [0, 1000], "y": [1, 0]}, ids="id", revise=True)
    assert recorded == [1000, 1]
    pd.testing.assert_series_equal(player.history.y, pd.Series([1, 0], name="y"))
