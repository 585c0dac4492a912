"""What all figures share."""

from typing import Any


def axes(ax: Any, height: float = 4.2) -> Any:
    """Return the axes given, or else those of a new figure."""
    import matplotlib.pyplot as plt

    return plt.subplots(figsize=(7, height), layout="constrained")[1] if ax is None else ax


def chance_text(share: float) -> str:
    """Rounding must not make a certainty."""
    return ">99.9%" if share > 0.999 else "<0.1%" if share < 0.001 else f"{share:.1%}"


def plain_text(label: Any) -> str:
    """Return a label that Matplotlib will neither read as mathematics nor leave out of a legend."""
    text = str(label).replace("$", r"\$")
    return f" {text}" if text.startswith("_") else text
