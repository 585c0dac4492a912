"""Bandits and the calls that were made of them, before they were put in tests/saved.

Each story's first half was told before the bandit was connected, and its second half after. A file
was saved at the end. Never change a story: add another.
"""

import numpy as np
import pymc as pm

import pymc_arc as arc


def shop(order=1):
    coords = {"regions": ["north", "south"][::order], "feature": ["u", "v"][::order]}
    with pm.Model(coords=coords) as model:
        level = pm.Normal("level", dims="regions")[pm.Data("region", np.zeros(1, int))]
        x = pm.Data("x", np.zeros((1, 2)), dims=("row", "feature"))
        slopes = x @ pm.Normal("b", dims="feature") + pm.Normal("c") * pm.Data("price", [1.0])
        pm.Normal("y", level + slopes, 1)
    return arc.Bandit(
        model, {"price": [1.0, 2.0][::order]}, outcome="y", drift=arc.Forgetting(40), random_seed=0
    )


def pages(order=1):
    with pm.Model(coords={"page": ["a", "b", "c"][::order]}) as model:
        pm.Normal("y", pm.Normal("mu", dims="page"), 1, dims="page")
    terms = {"reveals": {"a": ["b"]}, "drift": arc.LinearDrift(0.98, 0.01)}
    return arc.Bandit(model, "page", outcome="y", **terms)


def trials(order=1, feature=lambda x: x):
    with pm.Model() as model:
        b, price = pm.Normal("b", 0, 2, shape=2), pm.Data("price", [1.0])
        pm.Binomial("y", pm.Data("n", [10]), logit_p=b[0] + b[1] * feature(price))
    terms = {"reward": lambda price, y: price * y, "context": {"n": 10}, "random_seed": 0}
    return arc.Bandit(model, {"price": [1.0, 2.0][::order]}, outcome="y", **terms)


# For each: two arms, a context, and what a pull of the first arm shows.
TERMS = {
    shop: ([0, 1], {"region": "south", "u": 1.0, "v": -0.5}, 1.0),
    pages: (["a", "c"], {}, [1.0, 0.5, np.nan]),
    trials: ([0, 1], {}, 6),
}


def half(declare, bandit):
    """It makes five decisions, and leaves one pending."""
    (first, second), context, shown = TERMS[declare]
    bandit.advance(3)
    made = [bandit.choose(context or None, available=[x]) for x in [first] * 3 + [second] * 2]
    bandit.update(made[0], shown)
    bandit.cancel(made[1])
    bandit.update_many({"arm": [second], "pulls": 12, "y": 17, **context}, totals="pulls")
    bandit.update_many({"arm": [second] * 2, "y": [1, 2], **context}, rounds=2)
    bandit.update_many({"arm": [second], "y": 1, "w": 3, **context}, weights="w")


def corrections(declare, bandit):
    """What format 3 and schema 2 have besides."""
    (_, second), context, shown = TERMS[declare]
    bandit.revise(0, None)
    bandit.revise(6, shown)
    for total in 9, 11:
        row = {"arm": [second], "day": "2026-03-02", "pulls": 5, "y": total, **context}
        bandit.update_many(row, totals="pulls", key="day")
    if declare is not pages:
        bandit.update_many({"price": [1.5], "y": 2, **context}, past=True)


# These were saved before their family was known to be conjugate, each on the route that names it.
# With the second prior, the reward has no finite mean until each arm has an outcome.
WAITING_PRIORS = {"moment": (6, 3), "sampling": (1, 1)}
WAITS = {"a": [1, 3, 2, 1, 1, 2, 4, 1], "b": [5, 2, 7, 1, 3, 4, 2, 6]}


def waits(route, **options):
    with pm.Model(coords={"arm": list(WAITS)}) as model:
        pm.Geometric("y", pm.Beta("p", *WAITING_PRIORS[route], dims="arm"), dims="arm")
    return arc.Bandit(model, "arm", outcome="y", random_seed=0, progressbar=False, **options)


def half_of_waits(bandit, part):
    """It learns the first or the second half of the waits, and leaves one decision pending."""
    for arm, ys in WAITS.items():
        bandit.update_many({"arm": [arm] * 4, "y": ys[4 * part : 4 * part + 4]})
    bandit.choose(available=["a"])
