"""What a conjugate family states, once, about one independent block of the posterior."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from pymc_arc.beliefs.protocol import Declined
from pymc_arc.beliefs.roots import MOST_CANCELLED
from pymc_arc.beliefs.widening import Widening
from pymc_arc.errors import ModelError
from pymc_arc.graphs.expectation import Atom
from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.rebuild import used
from pymc_arc.graphs.symbols import symbols_like
from pymc_arc.graphs.types import Tensor
from pymc_arc.model.arms import Arms
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.source import Latent

# Each family has a named tuple of its own for these two. They hold arrays, or graphs.
Posterior: TypeAlias = Any  # The block's state.
Design: TypeAlias = Any  # The numbers that tie rows of an outcome to the latents.


@dataclass(frozen=True, eq=False)
class Term:
    """A likelihood: of an outcome at any rows, or of data that the model already observes."""

    name: str
    distribution: Distribution
    inputs: Sequence[Tensor]
    context: Sequence[Tensor]  # Those of the inputs that are the context.
    example: Sequence[np.ndarray]  # Values of the inputs,
    example_rows: int  # and how many rows they have.
    crosswise: np.ndarray | None = None  # The covariance of the noise between arms, if any.

    @property
    def op(self) -> Any:
        return self.distribution.op

    @property
    def parts(self) -> list[Tensor]:
        return self.distribution.parts

    @property
    def shape(self) -> tuple[int, ...]:
        return self.distribution.shape

    def require(self, family: Any, description: str) -> None:
        if not isinstance(self.op, family):
            raise Declined(f"{self.name!r} is {self.distribution.name}, not {description}")

    def require_known(self, graph: Tensor, latents: Sequence[Latent], what: str) -> None:
        if unknown := used([graph], [x.symbol for x in latents]):
            raise Declined(f"the {what} of {self.name!r} depends on {unknown[0].name!r}")

    def require_valid(self, holds: Any) -> None:
        if not holds:
            raise ModelError(
                f"{self.name!r} has an invalid parameter for some arm or context: its mean must be "
                "finite, its noise positive, and its exposure or number of trials not negative."
            )


class Observed(NamedTuple):
    """Values of one term's outcome: many, or with no leading axis just one."""

    row: Any  # Each value's row of the design.
    y: Any
    weight: Any  # The power of its likelihood. It is negative for what is being taken out.


class Point(NamedTuple):
    """A posterior in the paper's coordinates."""

    m: Any
    d: Any


class Block(ABC):
    """A conjugate posterior over some latents. Its constructor raises ``Declined`` if the
    latents and terms are not of its family.

    ``observe``, ``forget``, ``predictive``, ``loadings`` and ``reach`` are its mathematics, as
    graphs. Every update, forecast and dynamics is made from those.
    """

    description: str
    prior: Posterior
    gaussian = False  # Whether m and d are the mean and covariance of a Gaussian.
    dense = False  # Whether d is a matrix.

    def __init__(self, latents: Sequence[Latent], terms: Sequence[Term]) -> None:
        self.latents, self.terms = list(latents), list(terms)
        self.symbols = [x.symbol for x in latents]
        self.size = sum(x.size for x in latents)  # That of m.

    # Reading the model

    @classmethod
    @abstractmethod
    def claims(cls, latents: Sequence[Latent], terms: Sequence[Term]) -> bool:
        """Whether the priors look like this family's, so that its reason to decline matters."""

    @abstractmethod
    def design(self, term: Term, values: Sequence[np.ndarray], rows: int) -> Design:
        """The numbers for some rows of a term, given the values of its inputs."""

    @abstractmethod
    def information(self, designs: dict[Term, Design], arms: Arms) -> np.ndarray:
        """What a pull of each arm shows, whatever the state, as rows (K, q, size). The designs
        have a row for each arm.
        """

    def labels(self, names: Sequence[list[str]]) -> list[str]:
        """What each entry of m is, from the names of each latent's elements."""
        return [name for each in names for name in each]

    def symbols_for(self, record: Any) -> Any:
        return symbols_like(record, fixed_axes=not self.dense)

    # The mathematics

    @abstractmethod
    def observe(self, state: Posterior, term: Term, design: Design, seen: Observed) -> Posterior:
        """Bayes' rule."""

    def retract(self, state: Posterior, term: Term, design: Design, seen: Observed) -> Posterior:
        """The same for many values whose weights are all negative."""
        return self.observe(state, term, design, seen)

    def is_precise(self, before: Any, after: Any) -> bool:
        """Whether a state is to be trusted that was made by taking data out of another.

        A covariance's root is checked as it is computed, and spoils m if it fails.
        """
        for name, old, new in zip(after._fields, before, after):
            bound = None if name == "root" else MOST_CANCELLED * np.minimum(abs(old), abs(new))
            if bound is not None and not (abs(new - old) <= bound).all():
                return False
        return self.is_valid(after)

    @abstractmethod
    def forget(self, state: Posterior, start: Any, keep: Tensor) -> Posterior:
        """Raise the likelihood of everything since the ``anchor`` to the power ``keep``."""

    def anchor(self, start: Posterior) -> Any:
        """What ``forget`` needs of the start, as a record of arrays."""
        return start

    @abstractmethod
    def coordinates(self, state: Posterior) -> Point: ...

    @abstractmethod
    def posterior_at(self, m: Tensor, d: Tensor) -> Posterior:
        """The inverse of ``coordinates``."""

    @abstractmethod
    def predictive(self, term: Term, m: Tensor, d: Tensor, design: Design) -> Atom:
        """The distribution of a term's outcome, with the latents integrated out."""

    def means(self, m: Tensor, d: Tensor) -> list[Tensor]:
        """Each latent's mean. Here m is simply those, joined."""
        return self.values(m)

    @abstractmethod
    def loadings(self, state: Posterior, slopes: Tensor) -> Tensor:
        """Rows of slopes in m, as slopes in z: the standardised value to which m converges."""

    @abstractmethod
    def reach(self, state: Posterior) -> Tensor:
        """A pull tells as much of z as seeing ``information @ reach @ z`` with unit noise."""

    @abstractmethod
    def change_in_d(self, state: Posterior, information: Tensor) -> Tensor:
        """b: what a pull of each arm adds to d."""

    @abstractmethod
    def widening(self, state: Posterior) -> Widening:
        """On arrays, which may have a leading axis of runs."""

    # Drawing. A state may have a leading axis of runs, which comes after the axis of draws.

    @abstractmethod
    def invert(self, state: Posterior, uniform: np.ndarray) -> np.ndarray:
        """Draws of what m converges to, by inverting distribution functions at uniform numbers."""

    def sample(self, state: Posterior, count: int, rng: np.random.Generator) -> np.ndarray:
        """The same from a generator, which some families can do faster."""
        runs = state.m.shape[: state.m.ndim - self.prior.m.ndim]
        return self.invert(state, np.maximum(rng.random((count, *runs, self.size)), 1e-300))

    def values(self, m: Any) -> list[Any]:
        """The latents, once m has converged."""
        return unflatten(m, self.latents)

    @abstractmethod
    def is_valid(self, state: Posterior) -> bool:
        """Whether finite arrays of the right shapes make a distribution."""


def unflatten(flat: Any, latents: Sequence[Latent]) -> list[Any]:
    """Split the last axis of an array or a graph into the latents' shapes."""
    parts, start = [], 0
    for latent in latents:
        piece = flat[..., start : start + latent.size]
        parts.append(piece.reshape((*tuple(flat.shape)[:-1], *latent.shape)))
        start += latent.size
    return parts


def all_are(latents: Sequence[Latent], families: Any) -> bool:
    return all(isinstance(x.prior.owner.op, families) for x in latents)


def fixed_parameters(latent: Latent, latents: Sequence[Latent]) -> list[np.ndarray]:
    """The values of a prior's parameters, each at the latent's full shape."""
    if parents := used(latent.parameters, [x.symbol for x in latents]):
        raise Declined(f"the prior of {latent.name!r} depends on {parents[0].name!r}")
    return [np.broadcast_to(x, latent.shape).astype(float) for x in evaluate(*latent.parameters)]


def require_positive(latent: Latent, *values: np.ndarray) -> None:
    if not all(np.all((x > 0) & np.isfinite(x)) for x in values):
        raise ModelError(f"The prior of {latent.name!r} needs positive, finite parameters.")
