"""The states of the moment route: a Gaussian N(m, d) over the p unconstrained unknowns.

Files hold each state's arrays in the order of its fields.
"""

from typing import NamedTuple, TypeAlias

import numpy as np

from pymc_arc.beliefs.roots import Rooted


class Matched(NamedTuple):
    """A Gaussian, with the counts that say when it is due for a refit."""

    m: np.ndarray  # (p,) The mean. In a simulation, every field may have a first axis of runs.
    root: np.ndarray  # (p, p) The covariance d is root @ root.T.
    # (2,) The weight of the history that the last refit *settled*, and the weight that has
    # *changed* since, by being added or forgotten.
    tally: np.ndarray

    @property
    def gaussian(self) -> Rooted:
        return Rooted(self.m, self.root)


class Anchored(NamedTuple):
    """The fields of a ``Matched``, and an *anchor*: the recent Gaussian at which a pull's
    information is measured. It is in the state so that a restored run decides as the first would.
    """

    m: np.ndarray
    root: np.ndarray
    tally: np.ndarray
    anchor_m: np.ndarray  # (p,)
    anchor_root: np.ndarray  # (p, p)

    @property
    def gaussian(self) -> Rooted:
        return Rooted(self.m, self.root)

    @property
    def anchor(self) -> Rooted:
        return Rooted(self.anchor_m, self.anchor_root)


GaussianState: TypeAlias = Matched | Anchored
