"""The axes and the labels that all the figures use."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def axes(ax: "Axes | None", height: float = 4.2) -> "Axes":
    """Return the axes given, or else those of a new figure whose ``height`` is in inches."""
    import matplotlib.pyplot as plt  # It is slow to import, so that waits for the first figure.

    return plt.subplots(figsize=(7, height), layout="constrained")[1] if ax is None else ax


def chance_text(share: float) -> str:
    """Return a chance in percent, without rounding it to a certainty."""
    return ">99.9%" if share > 0.999 else "<0.1%" if share < 0.001 else f"{share:.1%}"


def plain_text(label: object) -> str:
    """Return a label that Matplotlib will neither read as mathematics nor leave out of a legend."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text
