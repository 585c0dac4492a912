"""The classes with which users say that an input may take any value within bounds.

Their fields are checked when a bandit is declared, since only then can a message name the input.
"""

from dataclasses import KW_ONLY, dataclass

from numpy.typing import ArrayLike


@dataclass(frozen=True)
class Range:
    """An input that may take any value from ``low`` to ``high``, both included.

    On a vector input, each entry has this range.

    Parameters
    ----------
    low, high : float
    step : float, optional
        Allow only ``low``, ``low + step``, and so on. An index or a count needs a whole step.
    log : bool
        Spread the candidates evenly over the orders of magnitude.

    Examples
    --------
    >>> with pm.Model() as line:
    ...     _ = pm.Normal("y", pm.Normal("slope", 1, 0.1) * pm.Data("dose", [1.0]), 1)
    >>> arc.Bandit(line, {"dose": arc.Range(0, 2.5)}, outcome="y").recommend().inputs
    {'dose': 2.5}
    """

    low: float
    high: float
    _: KW_ONLY
    step: float | None = None
    log: bool = False


@dataclass(frozen=True)
class Split:
    """A vector input whose entries add up to ``total``.

    Parameters
    ----------
    total : float
    lower, upper : float, or one for each entry
        The least and the most that an entry may get. A dict or a Series gives some by name.

    Examples
    --------
    >>> with pm.Model() as mix:
    ...     spend = pm.Data("spend", [[1.0, 1.0]])
    ...     _ = pm.Normal("sales", spend @ pm.Normal("gain", [2, 1], 0.1), 1)
    >>> arc.Bandit(mix, {"spend": arc.Split(10, upper=7)}, outcome="sales").recommend().arm
    ((7.0, 3.0),)
    """

    total: float
    _: KW_ONLY
    lower: ArrayLike = 0
    upper: ArrayLike | None = None
