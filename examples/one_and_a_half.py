"""The 1½ bandit solved exactly, against ARC: python examples/one_and_a_half.py [--full]

One arm pays N(theta, 1) with theta ~ N(m, d), and the other pays 1. The problem is regularised
with Shannon's entropy at temperature 0.1, and discounted by 0.99.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
import pymc as pm
from scipy.special import expit, logsumexp

import pymc_arc as arc

TEMPERATURE, DISCOUNT = 0.1, 0.99


def stationary_value(risky, temperature, discount):
    """Solve V = smooth max(risky, 1 + discount V), as the safe arm leaves the state alone."""
    value = np.maximum(risky, 1 / (1 - discount))
    for _ in range(200 if temperature else 0):
        safe = 1 + discount * value
        excess = temperature * np.logaddexp(risky / temperature, safe / temperature) - value
        value = value + excess / (1 - discount * expit((safe - risky) / temperature))
        if np.abs(excess).max() < 1e-11:
            break
    return value


def solve(precisions, temperature=TEMPERATURE, discount=DISCOUNT, last=2000, points=2001):
    """Backward induction over the precision 1/d, which each risky pull raises by one.

    Returns the grid of m and, for each precision, the value and the risky arm's advantage.
    """
    m = 1 + 0.5 * np.sinh(np.linspace(-3.2, 3.2, points))
    nodes = np.linspace(-6, 6, 41 if temperature else 201)  # With no temperature, V has a kink.
    weights = np.exp(-(nodes**2) / 2)
    value = (
        np.logaddexp(m / temperature, 1 / temperature) * temperature
        if temperature
        else np.maximum(m, 1)
    )
    value, found = value / (1 - discount), {}
    for n in range(last, min(precisions) - 1, -1):
        moved = m[:, None] + nodes / np.sqrt(n * (n + 1))
        risky = m + discount * np.interp(moved, m, value) @ weights / weights.sum()
        value = stationary_value(risky, temperature, discount)
        if n in precisions:
            found[n] = value, risky - 1 - discount * value
    return m, found


def gittins_indices(precisions, discount):
    """How far below the safe arm m may be while the risky arm is still worth a pull."""
    m, found = solve(precisions, 0.0, discount, last=400)
    # The risky arm's value, less that of staying safe for ever.
    gains = [
        advantage + discount * (value - 1 / (1 - discount))
        for value, advantage in map(found.get, precisions)
    ]
    return [1 - np.interp(0, gain, m) for gain in gains]


def approximate(ms, precisions):
    """ARC's value and its probability of the risky arm, (precisions, ms), from real bandits."""
    with pm.Model(coords={"arm": ["risky", "safe"]}) as model:
        pm.Normal("y", pm.math.stack([pm.Normal("theta", 0, 1), 1.0]), 1, dims="arm")
    policy = arc.ARC(temperature=TEMPERATURE, discount=DISCOUNT, randomize=True)
    prior = arc.Bandit(model, "arm", outcome="y", policy=policy)
    values, chances = np.empty((2, len(precisions), len(ms)))
    for i, n in enumerate(precisions):
        for j, m in enumerate(ms):
            bandit = prior.copy()  # These n - 1 outcomes lead to the posterior N(m, 1 / n).
            bandit.update_many({"arm": ["risky"] * (n - 1), "y": [m * n / (n - 1)] * (n - 1)})
            scores = bandit.scores()
            values[i, j] = TEMPERATURE * logsumexp(scores["score"] / TEMPERATURE) / (1 - DISCOUNT)
            chances[i, j] = scores["probability"]["risky"]
    return values, chances


def exact(ms, precisions, **options):
    grid, found = solve(precisions, **options)
    values, advantages = (
        np.array([np.interp(ms, grid, found[n][k]) for n in precisions]) for k in (0, 1)
    )
    return values, expit(advantages / TEMPERATURE)


def draw(ms, precisions, panels, path):
    figure, axes = plt.subplots(1, 3, figsize=(12, 3.4), sharey=True, layout="constrained")
    for i, (ax, (title, values)) in enumerate(zip(axes, panels.items())):
        reach = np.abs(values).max()
        colours = {"cmap": "RdBu_r", "vmin": -reach, "vmax": reach} if i == 2 else {}
        figure.colorbar(
            ax.pcolormesh(ms, 1 / np.array(precisions), values, shading="nearest", **colours)
        )
        ax.set(title=title, xlabel="m")
    axes[0].set_ylabel("d")
    figure.savefig(path, dpi=80)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--full", action="store_true")
    parser.add_argument("--folder", type=Path, default=".", help="where to save the figures")
    args = parser.parse_args()
    ms = np.linspace(0, 2, 201 if args.full else 21)
    precisions = list(range(20, 101)) if args.full else [20, 50, 100]
    value, chance = exact(ms, precisions, **({} if args.full else {"last": 800, "points": 801}))
    ours, our_chance = approximate(ms, precisions)
    print("| d | Value at m=1 | ARC's | Largest error in value | In probability |")
    print("|---" * 5 + "|")
    for n in (100, 50, 20):
        i, middle = precisions.index(n), len(ms) // 2
        errors = np.abs(ours[i] / value[i] - 1).max(), np.abs(our_chance[i] - chance[i]).max()
        print(
            f"| 1/{n} | {value[i, middle]:.2f} | {ours[i, middle]:.2f} "
            f"| {errors[0]:.2%} | {errors[1]:.3f} |"
        )
    print(
        "Gittins indices at d = 1, 1/2, 1/5, 1/20:",
        np.round(gittins_indices([1, 2, 5, 20], 0.95), 4),
    )
    panels = {"Exact value": value, "ARC's value": ours, "Relative error": ours / value - 1}
    draw(ms, precisions, panels, args.folder / "value.png")
    panels = {
        "Exact probability of the risky arm": chance,
        "ARC's": our_chance,
        "Error": our_chance - chance,
    }
    draw(ms, precisions, panels, args.folder / "probability.png")


if __name__ == "__main__":
    main()
