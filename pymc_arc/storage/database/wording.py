"""Records as the text of a database's rows, and back."""

import json
from collections.abc import Sequence
from functools import lru_cache
from typing import Any

import numpy as np

from pymc_arc.policies.backlog import Mask
from pymc_arc.storage.legend import Column, Legend, text


class Cells:
    """The numbers of some columns as a JSON object. Levels are labels, and arrays are flat."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self._columns = columns
        self._codes = [{label: code for code, label in x.levels or ()} for x in columns]
        self._labels = [{code: label for label, code in x.items()} for x in self._codes]
        self.write, self.read = lru_cache(1024)(self._write), lru_cache(1024)(self._read)

    def _write(self, numbers: tuple[float, ...]) -> str | None:
        found, rest = {}, iter(numbers)
        for column, labels in zip(self._columns, self._labels):
            cells = [_cell(next(rest), labels) for _ in range(column.size)]
            found[column.name] = cells if column.shape else cells[0]
        return json.dumps(found, ensure_ascii=False) if found else None

    def _read(self, written: str | None) -> tuple[float, ...]:
        found, numbers = json.loads(written or "{}"), []
        for column, codes in zip(self._columns, self._codes):
            for x in found[column.name] if column.shape else [found[column.name]]:
                numbers.append(
                    np.nan if x is None else float(codes[x] if isinstance(x, str) else x)
                )
        return tuple(numbers)


def _cell(number: float, labels: dict[Any, str]) -> Any:
    if number != number:
        return None
    whole = abs(number) < 2**53 and number == int(number)
    return labels.get(number, int(number) if whole else number)


class Wording:
    def __init__(self, legend: Legend) -> None:
        self.legend, self.arms = legend, [*map(text, legend.labels)]
        self.positions = {arm: i for i, arm in enumerate(self.arms)}
        self.context, self.outcome = Cells(legend.context), Cells(legend.outcomes)
        self.context_width = sum(x.size for x in legend.context)
        if len(self.positions) < len(self.arms):
            raise ValueError(
                "Two arms' labels are the same as text, so a database cannot tell them apart."
            )

    def __reduce__(self) -> tuple[Any, ...]:
        return Wording, (self.legend,)

    def write_mask(self, mask: Mask) -> str | None:
        if mask is None:
            return None
        return json.dumps([self.arms[i] for i in np.flatnonzero(mask)], ensure_ascii=False)

    def read_mask(self, written: str | None) -> Mask:
        if written is None:
            return None
        mask = np.zeros(len(self.arms), bool)
        mask[[self.positions[arm] for arm in json.loads(written)]] = True
        return mask
