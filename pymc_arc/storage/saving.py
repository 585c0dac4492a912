"""Save a bandit to a file and restore it, minding that others may write there too."""

import os

from pymc_arc import forks
from pymc_arc.engine.live import BanditState, Live
from pymc_arc.errors import SurpriseWarning, warn
from pymc_arc.model.problem import Problem
from pymc_arc.records.decisions import random_tag
from pymc_arc.storage import disk, file, opening, saved


class Files:
    """Saves and restores one bandit.

    It keeps the problem as it was declared, before any arms were added. It also keeps the checksum
    that each file had when this bandit last read or wrote it, to notice another writer.
    """

    def __init__(self, declared: Problem, seen: dict[str, bytes] | None = None) -> None:
        self._declared, self._seen, self._lock = declared, dict(seen or {}), forks.lock()

    def copy(self) -> "Files":
        return Files(self._declared, self._seen)

    def __reduce__(self) -> tuple[object, ...]:
        return Files, (self._declared, self._seen)

    def save(self, path: str | os.PathLike[str], live: Live) -> None:
        target = os.path.realpath(path)
        with self._lock:
            data = file.pack(*saved.contents(live.detached().held()))
            with disk.alone_in_folder(target):
                seen, on_disk = self._seen.get(target), file.checksum_of(target)
                if seen and on_disk and seen != on_disk:
                    warn(
                        f"{os.fspath(path)} has changed since this bandit read or wrote it, and "
                        "saving discards that change. For several writers, use `connect`.",
                        SurpriseWarning,
                    )
                disk.replace(target, data)
            self._seen[target] = data[-1]

    def restore(self, path: str | os.PathLike[str], live: Live, relearn: bool) -> None:
        header, arrays = file.read(path)
        with live.learning:
            live.require_unshared("Restore the file into a new one, and connect that.")
            present, _ = live.present()
            with saved.blaming(path):
                stored = saved.stored(header, arrays)
                opened = None
                try:
                    blank = opening.recognised(stored, present, None if relearn else self._declared)
                    opened = opening.restored(stored, blank)
                except saved.Mismatch:
                    if not relearn:
                        raise
            learner, ledger = opened or opening.relearnt(stored, present)
            ledger.run, ledger.run_began = random_tag(), ledger.issued
            live.take_on(BanditState(learner, ledger, stored.rng))
            self._seen[os.path.realpath(path)] = header["checksum"]
