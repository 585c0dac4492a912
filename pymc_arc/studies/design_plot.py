"""Plot how the runs of a planned experiment end."""

from collections import Counter
from typing import TYPE_CHECKING

import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator, PercentFormatter

from pymc_arc.studies.figures import axes, plain_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

# The most recommended arms each get one of these. C7 is left out, as it is grey like the other two.
_COLOURS = ("C0", "C1", "C2", "C3", "C4", "C5", "C6", "C8")
_OTHER_ARM_COLOUR, _NO_ARM_COLOUR = "0.8", "0.3"


def plot_design(result: xr.Dataset, *, ax: "Axes | None" = None) -> "Figure | SubFigure":
    """Plot the share of the runs that end after each batch, by the arm that they recommend.

    The last batch also has the runs that never met their rule for stopping.

    Parameters
    ----------
    result : xarray.Dataset
        The result of ``simulate_design``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> plan = arc.simulate_design(bandit, batch_size=20, batches=2, runs=5, progressbar=False)
    >>> figure = arc.plot_design(plan)
    """
    if not isinstance(result, xr.Dataset) or not {"batches", "recommended"} <= set(result):
        raise ValueError("`plot_design` takes the result of `simulate_design`.")
    ends, labels = result["batches"].to_numpy(), result["recommended"].to_numpy().tolist()
    last = int(result.attrs.get("batches", ends.max()))
    named = [x for x, _ in Counter(x for x in labels if x is not None).most_common(len(_COLOURS))]
    # Each run is of one kind: a position among the named arms, then another arm, then no arm.
    places = {x: k for k, x in enumerate(named)} | {None: len(named) + 1}
    kinds = np.array([places.get(x, len(named)) for x in labels])
    names = [*map(plain_text, named), "another arm", "no arm"]
    colours = [*_COLOURS[: len(named)], _OTHER_ARM_COLOUR, _NO_ARM_COLOUR]
    ax = axes(ax)
    below = np.zeros(last + 1)
    for kind in np.unique(kinds):
        shares = np.bincount(ends[kinds == kind], minlength=last + 1) / len(ends)
        label = f"{names[kind]}: {shares.sum():.1%}"
        ax.bar(np.arange(last + 1), shares, bottom=below, color=colours[kind], label=label)
        below = below + shares
    median = np.quantile(ends, 0.5, method="inverted_cdf")
    ax.set(
        xlabel="Batches played",
        ylabel="Share of runs",
        xlim=(min(ends.min(), 1) - 0.7, last + 0.7),
        ylim=(0, 1.05 * below.max()),
        title=f"Half of the runs have ended by batch {median}",
    )
    ax.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    ax.yaxis.set_major_formatter(PercentFormatter(1, 0))
    ax.legend(title="Recommends", fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5))
    return ax.figure
