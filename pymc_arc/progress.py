"""A progress bar that stays out of sight for work that turns out to be quick."""

import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from rich.console import Console
from rich.progress import Progress


@contextmanager
def progress(
    description: str, total: float, enabled: bool, delay: float = 0.0
) -> Iterator[Callable[[float], None]]:
    """Yields a function to call with the amount done. The bar appears after ``delay`` seconds."""
    if not enabled:
        yield lambda done: None
        return
    bar, begun = Progress(console=Console(stderr=True)), time.monotonic()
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
