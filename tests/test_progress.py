"""Long work shows itself on a terminal, and leaves logs alone."""

import threading
import time

import pytest

from pymc_arc.progress import busy


@pytest.mark.parametrize("enabled", [False, True])
@pytest.mark.parametrize("terminal", [False, True])
def test_busy(terminal, enabled, monkeypatch, capsys):
    monkeypatch.setenv("TTY_COMPATIBLE", str(int(terminal)))
    monkeypatch.setenv("TERM", "xterm")
    with busy("Quick", enabled, delay=60):
        pass
    with busy("Slow", enabled, delay=0):
        while any(
            isinstance(x, threading.Timer) and x.interval == 0 for x in threading.enumerate()
        ):
            time.sleep(0.01)
    shown = capsys.readouterr().err
    assert "Quick" not in shown
    assert ("Slow" in shown) == (terminal and enabled)
