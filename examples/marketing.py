"""Split a weekly budget between channels whose effect carries over: python examples/marketing.py

Each channel saturates, and television goes on selling for weeks. With `lookahead`, a split is
credited with those later sales too.
"""

import argparse

import numpy as np
import pymc as pm

import pymc_arc as arc

CHANNELS, BUDGET, LAGS, NOISE = ["tv", "search", "radio"], 100.0, 4, 3.0
GAIN, DECAY = np.array([2.2, 4.0, 1.5]), np.array([0.7, 0.1, 0.4])


def mean_sales(spend, base, gain, decay):
    """By week, for arrays or for PyTensor graphs."""
    xp = np if isinstance(spend, np.ndarray) else pm.math
    effect = xp.concatenate([np.zeros((LAGS, len(CHANNELS))), xp.sqrt(spend) * gain])
    lagged = (effect[LAGS - lag : effect.shape[0] - lag] * decay**lag for lag in range(LAGS + 1))
    return base + sum(lagged).sum(axis=1)


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--weeks", type=int, default=12)
    args, rng = parser.parse_args(), np.random.default_rng(0)

    past = BUDGET * rng.dirichlet([4, 12, 4], 20)  # Most has gone to search, which sells at once.
    sales = rng.normal(mean_sales(past, 50, GAIN, DECAY), NOISE)
    with pm.Model(coords={"channel": CHANNELS}) as model:
        spend = pm.Data("spend", past, dims=("week", "channel"))
        gain = pm.LogNormal("gain", 1, 0.5, dims="channel")
        decay = pm.Beta("decay", 2, 3, dims="channel")
        mean = mean_sales(spend, pm.Normal("base", 50, 10), gain, decay)
        pm.Normal("sales", mean, NOISE, observed=sales)

    arms = {"spend": arc.Split(BUDGET, lower=5, upper=70)}
    bandit = arc.Bandit(model, arms, lookahead=LAGS, horizon=args.weeks, random_seed=0)
    for week in range(args.weeks):
        decision = bandit.choose()
        past = np.vstack([past, decision.inputs["spend"]])
        bandit.update(decision, rng.normal(mean_sales(past, 50, GAIN, DECAY)[-1], NOISE))
        print(f"Week {week + 1:>2}:", spelt(decision.inputs["spend"]))

    # With square roots, each channel should get in proportion to the square of its whole effect.
    worth = (GAIN * (1 - DECAY ** (LAGS + 1)) / (1 - DECAY)) ** 2
    print("Recommended:", spelt(bandit.recommend().inputs["spend"]))
    print("Truly the best:", spelt(BUDGET * worth / worth.sum()))
    print("The best without carry-over:", spelt(BUDGET * GAIN**2 / np.square(GAIN).sum()))


def spelt(split):
    return ", ".join(f"{name} {x:.0f}" for name, x in zip(CHANNELS, split))


if __name__ == "__main__":
    main()
