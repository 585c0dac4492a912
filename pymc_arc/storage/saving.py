"""Save a bandit to a file and restore it, minding that others may write there too."""

import os
import secrets
from typing import Any

from pymc_arc import forks
from pymc_arc.engine.live import Held, Live
from pymc_arc.errors import SurpriseWarning, warn
from pymc_arc.model.problem import Problem
from pymc_arc.storage import file, opening, saved


class Files:
    """The checksum that each file had when one bandit last read or wrote it."""

    def __init__(self, declared: Problem, seen: dict[str, bytes] | None = None) -> None:
        self._declared, self._seen, self._lock = declared, dict(seen or {}), forks.lock()

    def copy(self) -> "Files":
        return Files(self._declared, self._seen)

    def __reduce__(self) -> tuple[Any, ...]:
        return Files, (self._declared, self._seen)

    def save(self, path: str | os.PathLike[str], live: Live) -> None:
        target = os.path.realpath(path)
        with self._lock:
            data = file.pack(*saved.contents(live.detached().held()))
            with file.alone_in_folder(target):
                seen, found = self._seen.get(target), file.checksum_of(target)
                if seen and found and seen != found:
                    warn(
                        f"{os.fspath(path)} has changed since this bandit read or wrote it, and "
                        "saving discards that change. For several writers, use `connect`.",
                        SurpriseWarning,
                    )
                file.replace(target, data)
            self._seen[target] = data[-1]

    def restore(self, path: str | os.PathLike[str], live: Live, relearn: bool) -> None:
        header, arrays = file.read(path)
        with live.learning:
            live.require_unshared("Restore the file into a new one, and connect that.")
            present, _ = live.present()
            with saved.blaming(path):
                stored, found = saved.stored(header, arrays), None
                try:
                    blank = opening.recognised(stored, present, None if relearn else self._declared)
                    found = opening.restored(stored, blank)
                except saved.Mismatch:
                    if not relearn:
                        raise
            learner, ledger = found or opening.relearnt(stored, present)
            ledger.run, ledger.run_began = 1 + secrets.randbits(52), ledger.issued
            live.take_on(Held(learner, ledger, stored.rng))
            self._seen[os.path.realpath(path)] = header["checksum"]
