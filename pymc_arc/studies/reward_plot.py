"""Plot the expected reward along one input of a space or a table."""

from collections.abc import Hashable
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from pymc_arc.bandit import Bandit, detach
from pymc_arc.engine.arguments import ContextLike
from pymc_arc.engine.learner import Learner
from pymc_arc.graphs.rebuild import used
from pymc_arc.model.inputs import Input
from pymc_arc.model.problem import Problem
from pymc_arc.model.values import suggestion
from pymc_arc.records.columns import point_of
from pymc_arc.studies.figures import axes, plain_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

_POINTS = 150  # The curve is drawn through this many points.
_LOG_SPAN = 30  # The axis may be logarithmic only if its ends differ by more than this factor.


class _InputEntry(NamedTuple):
    """One number in a row of inputs."""

    item: Input  # The input that it is, or is an entry of.
    place: int  # Its position in the row.


def plot_reward(
    bandit: Bandit,
    along: Hashable,
    context: ContextLike | None = None,
    *,
    ax: "Axes | None" = None,
) -> "Figure | SubFigure":
    """Plot the expected reward along one input, with its 95% interval and the pulls so far.

    Any other inputs are held at the values that ``recommend`` gives. The pulls are marks at the
    foot. If nothing but this input differs between them, what they earned is drawn too.

    Parameters
    ----------
    bandit : Bandit
        A bandit whose arms are a space or a table.
    along : str
        The name of an input. For a vector, it is the label of an entry, or ``(name, position)``.
    context : mapping, optional
        The context at which the reward is shown.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> with pm.Model() as line:
    ...     _ = pm.Normal("y", pm.Normal("slope") * pm.Data("dose", [1.0]), 1)
    >>> figure = arc.plot_reward(arc.Bandit(line, {"dose": arc.Range(0, 2)}, outcome="y"), "dose")
    """
    learner, _ = detach(bandit)
    learner.problem.require_any_rows()
    column = _entry_named(learner.problem, along)
    parsed = learner.reward_context(context)
    learner.require_means()
    best = np.array(point_of(learner.problem, bandit.recommend(context).inputs))
    rows = _line(learner.problem, best, column)
    curve = learner.belief.at(rows).summaries.describe(learner.state, parsed, learner.past)
    ax = axes(ax)
    x, levels = rows[:, column.place], column.item.field.levels
    if levels:
        ax.vlines(x, curve.lower, curve.upper, lw=6, alpha=0.25, label="95% interval")
        ax.set_xticks(x, [plain_text(name) for name in levels.decode(x)])
    else:
        ax.fill_between(x, curve.lower, curve.upper, alpha=0.25, lw=0, label="95% interval")
    ax.plot(x, curve.mean, "o" if levels else "-", label="Expected reward")
    ax.axvline(best[column.place], color="0.4", lw=1, ls=":", label="Recommended")
    _draw_pulls(ax, learner, column)
    if _is_logarithmic(x):
        ax.set_xscale("log")
    ax.set(xlabel=plain_text(along), ylabel="Reward")
    ax.legend(fontsize="small")
    return ax.figure


def _is_logarithmic(x: np.ndarray) -> bool:
    """Say whether sorted points span a wide positive range, and are crowded at its low end."""
    is_wide = len(x) > 2 and x[0] > 0 and x[-1] > _LOG_SPAN * x[0]
    return bool(is_wide and np.median(x) < np.mean(x) / 2)


def _entry_named(problem: Problem, along: Hashable) -> _InputEntry:
    """Return the number in a row of inputs that ``along`` names, or refuse it."""
    known: dict[Hashable, _InputEntry] = {}
    start = 0
    for item in problem.layout.columns:
        size, name = int(np.prod(item.shape)), item.name.removeprefix(problem.source.prefix)
        for k in range(size):
            entry = [item.field.entries[k]] if item.field.entries else []
            names = [name] if size == 1 else [*entry, (name, k)]
            known |= dict.fromkeys(names, _InputEntry(item, start + k))
        start += size
    if not isinstance(along, Hashable) or along not in known:
        hint = suggestion(along, list(known), "inputs")
        raise ValueError(f"`along` must name one number that the arms set; got {along!r}. {hint}")
    return known[along]


def _line(problem: Problem, row: np.ndarray, column: _InputEntry) -> np.ndarray:
    """Return copies of a row in which one number runs over its range in the space or the table."""
    if problem.space:
        return np.asarray(problem.space.along(row, column.place, _POINTS))
    values, item = np.unique(problem.table[:, column.place]), column.item
    if not (item.whole or item.seen is not None):  # The model takes values between those too.
        values = np.linspace(values[0], values[-1], _POINTS)
    return np.where(np.arange(len(row)) == column.place, values[:, None], row)


def _draw_pulls(ax: "Axes", learner: Learner, column: _InputEntry) -> None:
    """Mark the pulls at the foot of the axes, and draw what they earned if that is comparable."""
    problem, rows = learner.problem, learner.history.past(1.0, learner.clock)
    if not len(rows.arm):
        return
    inputs = problem.table[rows.arm] if rows.inputs is None else rows.inputs
    x, foot = inputs[:, column.place], ax.get_xaxis_transform()
    ax.plot(x, np.full(len(x), 0.02), "k|", alpha=0.5, transform=foot, label="Pulls")
    others = np.delete(np.hstack([inputs, rows.context]), column.place, axis=1)
    # Earnings are known if the reward uses no unknown, and no outcome is hidden or censored.
    is_known = not used([problem.reward], problem.drawn)
    is_shown = all(x.all() for x in problem.shown(rows)) and rows.sides is None
    if is_known and is_shown and not others.size and not learner.history.has_made_up_pulls:
        blanks = [  # The reward does not use these.
            np.zeros((1, *(x.type.shape if x in problem.symbols else [len(inputs)])), x.dtype)
            for x in problem.drawn
        ]
        ys = [y[None] for y in rows.values]
        [earned] = learner.belief.rewards.at(inputs).earned(blanks, ys, ())
        ax.plot(x, earned, ".", color="0.3", alpha=0.4, markersize=4, label="Earned")
