"""The outcomes of a problem: what a pull shows, and which of those it may leave out."""

from collections.abc import Collection, Iterable, Sequence
from typing import NamedTuple

from pymc_arc.errors import ModelError
from pymc_arc.graphs.rebuild import used
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.inputs import Field
from pymc_arc.model.layout import Layout
from pymc_arc.model.values import suggestion


class Outcome(NamedTuple):
    """A random variable whose value a pull shows."""

    name: str
    symbol: Tensor  # (rows, *shape) Its value, in the reward and in later outcomes' parameters.
    whole: Distribution  # Its distribution with a row for each arm, at one context.
    rows: Distribution  # Its distribution with any arm and any context in each row.
    field: Field  # How a user's values of it are read.


def read_outcome(layout: Layout, name: str) -> Outcome:
    source, whole = layout.source, layout.distribution(name)
    rows = whole.with_leaves(layout.at_rows(whole.leaves))
    labels = source.labels([x for x in source.dims(name) if x != layout.name], -1)
    entries = labels if (len(labels),) == whole.shape else ()
    levels = source.levels.get(name) or layout.categories(name)
    field = Field(name, whole.shape, levels, entries)
    return Outcome(name, layout.outcomes[name], whole, rows, field)


def leaves_of(outcomes: Iterable[Outcome]) -> list[Tensor]:
    """Return the parameters of some outcomes' distributions, at the whole level."""
    return [x for outcome in outcomes for x in outcome.whole.leaves]


def read_optional(optional: object, layout: Layout, outcomes: Sequence[Outcome]) -> frozenset[str]:
    """Check the argument ``optional``, and return the outcomes that a pull may leave out."""
    listed = [optional] if isinstance(optional, str) else optional or []
    if not isinstance(listed, Collection) or not all(isinstance(x, str) for x in listed):
        raise ModelError("`optional` must be a list of the names of outcomes.")
    names = frozenset(layout.source.full_name(x) for x in listed)
    for name in sorted(names):
        if name not in layout.outcomes:
            hint = suggestion(name, list(layout.outcomes), "outcomes")
            raise ModelError(f"`optional` names {name!r}, which is not an outcome. {hint}")
        is_parent = used(leaves_of(outcomes), [layout.outcomes[name]])
        enters_later_rows = any(x.of == name for x in layout.windows)
        if is_parent or enters_later_rows or name in layout.shared_noise:
            raise ModelError(f"{name!r} cannot be optional, as other outcomes depend on it.")
    return names
