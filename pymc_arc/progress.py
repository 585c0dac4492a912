"""Show the progress of long work, and stay out of sight for work that turns out to be quick."""

import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress, SpinnerColumn, TimeElapsedColumn


@contextmanager
def progress(
    description: str, total: float, enabled: bool, delay: float = 0.0
) -> Iterator[Callable[[float], None]]:
    """Yield a function to call with the amount done. The bar appears after ``delay`` seconds."""
    if not enabled:
        yield lambda done: None
        return
    bar = Progress(console=Console(stderr=True))
    begun = time.monotonic()
    task = bar.add_task(description, total=total)

    def report(done: float) -> None:
        bar.update(task, completed=done)
        if not bar.live.is_started and time.monotonic() - begun >= delay:
            bar.start()

    try:
        report(0)
        yield report
    finally:
        if bar.live.is_started:
            bar.stop()


@contextmanager
def busy(description: str, enabled: bool, delay: float = 1.0) -> Iterator[None]:
    """Show a spinner and a clock, for work that cannot say how far it has got.

    They appear after ``delay`` seconds, only on a terminal or in a notebook, and leave no trace.
    """
    if not enabled:
        yield
        return
    columns = SpinnerColumn(), "{task.description}", TimeElapsedColumn()
    # Other threads may be printing, so their streams are left alone.
    bar = Progress(
        *columns,
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        redirect_stderr=False,
    )
    bar.add_task(description, total=None)
    timer = threading.Timer(delay, bar.start)
    if bar.console.is_terminal or bar.console.is_jupyter:
        timer.start()
    try:
        yield
    finally:
        timer.cancel()
        if timer.is_alive():
            timer.join()
        if bar.live.is_started:
            bar.stop()
