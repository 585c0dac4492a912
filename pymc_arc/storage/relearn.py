"""Learn a file's history again, under a declaration that has changed."""

import numpy as np

from pymc_arc.engine.learner import Learner
from pymc_arc.engine.live import Held
from pymc_arc.records.history import CLOCK, History
from pymc_arc.storage import saved
from pymc_arc.storage.legend import Shelf
from pymc_arc.storage.translation import Translator, warn_of_gone


def relearnt(stored: saved.Stored, present: Learner) -> Held:
    problem, blank = present.problem, History(present.problem)
    translators = [Translator(x.legend, problem) for x in stored.shelves]
    parts, shelves = [], []
    for translator, (legend, records) in zip(translators, stored.shelves):
        found, kept = translator.records(records)
        parts.append(found[kept])
        if not kept.all():
            shelves.append(Shelf(legend, records[~kept]))
    records = np.concatenate(parts)
    records = records[np.argsort(records[:, CLOCK], kind="stable")]
    start = present.knowledge.start
    learner = present.moved_to(present.belief, start, start, blank)
    pulls = learner.intake.checked(
        blank.pulls(records), lambda i: f"In row {i} of the stored history: "
    )
    pending = _pending(stored.pending, translators[0])
    warn_of_gone(sum(len(x.records) for x in shelves), len(stored.pending) - len(pending))
    learner.clock, learner.seed, learner.shelves = 0, stored.seed, tuple(shelves)
    learner.warns, learner.summed = True, stored.summed
    learner.relearn(pulls, records[:, CLOCK], stored.clock)
    masks = tuple(map(translators[0].mask, stored.masks))
    return Held(
        learner,
        saved.ledger(stored._replace(pending=pending, masks=masks), problem, {}),
        stored.rng,
    )


def _pending(rows: np.ndarray, translator: Translator) -> np.ndarray:
    head, (contexts, kept) = (
        rows[:, : saved.PENDING].copy(),
        translator.contexts(rows[:, saved.PENDING :]),
    )
    head[:, saved.PENDING_ARM] = arms = translator.arms[head[:, saved.PENDING_ARM].astype(np.intp)]
    return np.column_stack([head, contexts])[kept & (arms >= 0)]
