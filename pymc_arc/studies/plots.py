"""Plot a bandit's scores, lifts, pulls and posterior, and the regret of a simulation."""

from collections.abc import Hashable, Sequence
from typing import TYPE_CHECKING

import matplotlib
import numpy as np
import xarray as xr
from matplotlib.ticker import PercentFormatter

from pymc_arc._compat import forest_figure
from pymc_arc.bandit import Bandit, detach
from pymc_arc.engine.arguments import ArmLabel, ContextLike, RandomSeed, Row, TableLike
from pymc_arc.engine.writing import SampleResult
from pymc_arc.model.reward_function import Quantity
from pymc_arc.records.events import PLACE
from pymc_arc.studies.compare import DRAWS, reference_fit, shared_unknowns
from pymc_arc.studies.figures import axes, chance_text, plain_text

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure, SubFigure

_MOST_ARMS = 30  # A figure with a row for each arm shows no more than this many.
_COLOURS = 10  # Matplotlib's default cycle has this many.
_LINE_STYLES = ("-", "--", ":")  # They tell lines apart once the colours repeat.


def plot_regret(
    result: xr.Dataset,
    *,
    statistic: str | float = "mean",
    band: tuple[float, float] | None = (0.25, 0.75),
    ax: "Axes | None" = None,
) -> "Figure | SubFigure":
    """Plot the cumulative regret by round, for each policy of a simulation.

    Parameters
    ----------
    result : xarray.Dataset
        The result of ``simulate``.
    statistic : "mean", "median" or float, default "mean"
        What the line shows, over the runs. A float is that quantile.
    band : (float, float) or None, default (0.25, 0.75)
        The quantiles over runs between which to shade.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> result = arc.simulate(bandit, {"ARC": arc.ARC()}, runs=20, progressbar=False)
    >>> figure = arc.plot_regret(result)
    """
    level = 0.5 if statistic == "median" else statistic
    if statistic != "mean" and (isinstance(level, str) or not 0 <= level <= 1):
        raise ValueError(f"`statistic` must be 'mean', 'median' or a quantile; got {statistic!r}.")
    ax, rounds = axes(ax), result["round"].to_numpy()
    for i, policy in enumerate(result["policy"].to_numpy()):
        # Studies of different sizes that have been joined leave some runs empty.
        regret = result["regret"].isel(policy=i).dropna("run").to_numpy()
        line = regret.mean(axis=0) if isinstance(level, str) else np.quantile(regret, level, axis=0)
        style = _LINE_STYLES[i // _COLOURS % len(_LINE_STYLES)]
        [drawn] = ax.plot(rounds, line, style, label=plain_text(policy))
        if band is not None:
            ax.fill_between(
                rounds,
                *np.quantile(regret, band, axis=0),
                color=drawn.get_color(),
                alpha=0.12,
                lw=0,
            )
    name = statistic if isinstance(statistic, str) else f"{statistic:g} quantile"
    shading = "" if band is None else f"; band {band[0]:.0%} to {band[1]:.0%}"
    ax.set(xlabel="Round", ylabel=f"Cumulative regret ({name}{shading})")
    ax.legend(fontsize="small")
    return ax.figure


def plot_scores(
    bandit: Bandit, context: ContextLike | None = None, *, ax: "Axes | None" = None
) -> "Figure | SubFigure":
    """Plot each arm's expected reward and its premium, which add up to its score.

    Of many arms, the 30 with the best scores are shown.

    Parameters
    ----------
    bandit : Bandit
        The bandit whose next decision is shown.
    context : mapping, optional
        The context of that decision, as for ``Bandit.scores``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = arc.plot_scores(bandit)
    """
    scores = bandit.scores(context)
    scores = scores.nlargest(_MOST_ARMS, "score") if len(scores) > _MOST_ARMS else scores
    ax, places = axes(ax, 1.4 + 0.3 * len(scores)), np.arange(len(scores))
    reward = scores["expected_reward"]
    ax.barh(places - 0.18, reward, 0.36, label="Expected reward")
    ax.barh(places + 0.18, scores["premium"], 0.36, left=reward, label="Premium")
    ax.plot(scores["score"], places + 0.18, "k|", markersize=10, label="Score")
    ax.set_yticks(places, [plain_text(x) for x in scores.index])
    ax.use_sticky_edges = False
    ax.set(
        xlabel="Reward",
        ylabel=plain_text(", ".join(scores.index.names)),
        ylim=(len(scores) - 0.5, -0.5),
    )
    ax.legend(fontsize="small", loc="lower center", bbox_to_anchor=(0.5, 1), ncols=3, frameon=False)
    return ax.figure


def plot_lift(
    bandit: Bandit,
    control: ArmLabel,
    context: Row | TableLike | None = None,
    weights: Hashable = None,
    *,
    ci_prob: float = 0.95,
    relative: bool = False,
    metric: Quantity | None = None,
    ax: "Axes | None" = None,
) -> "Figure | SubFigure":
    """Plot each arm's lift over a control, with its interval and the chance that it is better.

    The lift is an arm's expected reward less the control's. Of many arms, the 30 with the largest
    lifts are shown.

    Parameters
    ----------
    bandit : Bandit
        The bandit whose arms are compared.
    control : hashable
        The label of the arm that the others are compared with.
    context, weights, ci_prob, relative, metric : optional
        As for ``Bandit.summary``.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = arc.plot_lift(bandit, "a", ci_prob=0.9)
    """
    if control is None:
        raise ValueError("`control` must be the label of an arm.")
    table = bandit.summary(
        context, weights, control=control, ci_prob=ci_prob, relative=relative, metric=metric
    )
    if control in list(table.index):
        table = table[[label != control for label in table.index]]
    else:  # In a space it may be given in other ways, and is then known by having no lift.
        table = table[~table[["lift", "lift_lower", "lift_upper"]].eq(0).all(axis=1)]
    table = table.nlargest(_MOST_ARMS, "lift") if len(table) > _MOST_ARMS else table
    ax, places = axes(ax, 1.5 + 0.35 * len(table)), np.arange(len(table))
    ax.axvline(0, color="0.4", lw=1, ls="--")
    ax.hlines(places, table["lift_lower"], table["lift_upper"], lw=2)
    ax.plot(table["lift"], places, "o")
    ax.set_yticks(places, [plain_text(x) for x in table.index])
    chances = ax.secondary_yaxis("right")
    chances.set_yticks(places, [chance_text(x) for x in table["p_better"]])
    chances.set_ylabel("Chance better")
    if relative:
        ax.xaxis.set_major_formatter(PercentFormatter(1))
    what = f"Lift in {plain_text(metric)}" if isinstance(metric, str) else "Lift"
    ax.set(
        xlabel=f"{what} over {plain_text(control)}, with its {100 * ci_prob:g}% interval",
        ylim=(max(len(table), 1) - 0.5, -0.5),
    )
    return ax.figure


def plot_allocation(
    source: Bandit | xr.Dataset, policy: str | None = None, *, ax: "Axes | None" = None
) -> "Figure | SubFigure":
    """Plot each arm's share of the pulls so far, by round.

    Beyond the ten most pulled, arms are drawn together.

    Parameters
    ----------
    source : Bandit or xarray.Dataset
        A bandit, whose history is shown; or the result of ``simulate``, which is averaged over
        runs.
    policy : str, optional
        Which policy of a simulation to show. By default it is the first.
    ax : matplotlib.axes.Axes, optional
        Where to draw. By default a new figure is made.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> figure = arc.plot_allocation(bandit)
    """
    if isinstance(source, Bandit):
        learner, _ = detach(source)
        _require_arms(not learner.problem.space)
        labels, events = learner.problem.arms.labels, learner.history.in_order()
        events = events.take(events.rows[:, PLACE] >= 0)
        choice, weight = events.numbers(PLACE)[None], events.pulls()
    else:
        policy = source["policy"].to_numpy()[0] if policy is None else policy
        if policy not in source.indexes["policy"]:
            raise ValueError(
                f"There is no policy {policy!r} among {list(source.indexes['policy'])}."
            )
        _require_arms("choice" in source)
        labels = list(source["arm"].to_numpy())
        choice = source["choice"].sel(policy=policy).to_numpy()
        weight = np.ones(choice.shape[1])
    if not choice.size:
        raise ValueError("There is nothing to plot: the bandit has had no updates.")
    # `choice` is (runs, rounds). It is -1 in a round with no pull, and that count is dropped.
    counts = np.bincount(choice.ravel() + 1, np.tile(weight, len(choice)), len(labels) + 1)[1:]
    top = np.sort(np.argsort(-counts, kind="stable")[:_COLOURS])
    rounds = weight.cumsum()
    shares = [((choice == arm).mean(axis=0) * weight).cumsum() / rounds for arm in top]
    names = [plain_text(labels[arm]) for arm in top]
    colours = [f"C{i}" for i in range(len(top))]
    if len(labels) > len(top):
        shares = [*shares, 1 - np.sum(shares, axis=0)]
        names = [*names, "others"]
        colours = [*colours, "0.9"]
    ax = axes(ax)
    ax.stackplot(rounds, shares, labels=names, colors=colours)
    ax.set(
        xlabel="Round",
        ylabel="Share of the pulls so far",
        title=plain_text(policy or ""),
        ylim=(0, 1),
    )
    ax.margins(x=0)
    ax.legend(fontsize="small", loc="center left", bbox_to_anchor=(1, 0.5), reverse=True)
    return ax.figure


def _require_arms(has_arms: bool) -> None:
    if not has_arms:
        raise ValueError("A space has no fixed arms to share the pulls. `plot_reward` shows them.")


def plot_posteriors(
    bandit: Bandit,
    reference: "Bandit | SampleResult | None" = None,
    *,
    var_names: Sequence[str] | None = None,
    random_seed: RandomSeed | None = None,
) -> "Figure":
    """Draw ArviZ's forest plot of a bandit's posterior beside a reference.

    Parameters
    ----------
    bandit, reference, random_seed
        As for ``compare_posteriors``.
    var_names : list of str, optional
        The variables to show. By default they are all the unknowns that both have.

    Returns
    -------
    matplotlib.figure.Figure

    Examples
    --------
    >>> matched = arc.Bandit(model, "arm", outcome="y", method="moment")
    >>> matched.update_many(bandit.history)
    >>> figure = arc.plot_posteriors(matched, bandit)
    """
    fit = reference_fit(bandit, reference, random_seed)
    name = "NUTS" if reference is None else "reference"
    name = f"{name} ({reference.method})" if isinstance(reference, Bandit) else name
    names = [var_names] if isinstance(var_names, str) else var_names or shared_unknowns(bandit, fit)
    with matplotlib.rc_context({"text.parse_math": False}):
        figure = forest_figure({bandit.method: bandit.posterior(DRAWS), name: fit}, names)
        figure.draw_without_rendering()  # Tick labels take the setting when they are first made.
    return figure
