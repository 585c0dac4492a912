"""What a conjugate family states, once, about one independent block of the posterior.

A *block* is a set of latents that are independent of all others, before and after any data. A
*term* is one likelihood. A term's *design* is the numbers that tie its rows to a block's latents,
such as a regression's matrix.

A block's m is the posterior mean of some parameters, to which it converges as data come in. These
are the latents, except that a variance is replaced by its reciprocal. They are uncertain through a
z of unit covariance: see ``loadings``.
"""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from types import UnionType
from typing import Generic, NamedTuple, TypeAlias, TypeVar

import numpy as np
from pytensor.graph import Op

from pymc_arc.beliefs.protocol import Declined
from pymc_arc.beliefs.roots import MOST_CANCELLED
from pymc_arc.beliefs.widening import Widening
from pymc_arc.errors import ModelError
from pymc_arc.floats import TINY
from pymc_arc.graphs.expectation import OutcomeMarginal
from pymc_arc.graphs.program import evaluate
from pymc_arc.graphs.rebuild import used
from pymc_arc.graphs.symbols import symbols_like
from pymc_arc.graphs.types import ArrayOrTensor, Tensor
from pymc_arc.model.arms import Arms
from pymc_arc.model.distribution import Distribution
from pymc_arc.model.source import Latent

# Each family has named tuples of its own for these. They hold arrays, or graphs.
Posterior: TypeAlias = tuple[ArrayOrTensor, ...]  # A block's state.
TermDesign: TypeAlias = tuple[ArrayOrTensor | None, ...]  # Fields that are not needed are None.
PosteriorT = TypeVar("PosteriorT", bound=Posterior)
DesignT = TypeVar("DesignT", bound=TermDesign)
AnchorT = TypeVar("AnchorT", bound=Posterior)  # What forgetting needs of the first state.
RecordT = TypeVar("RecordT", bound=TermDesign)  # Any of those three.


@dataclass(frozen=True, eq=False)
class Term:
    """A likelihood: of an outcome at any rows, or of data that the model already observes."""

    name: str  # The model's name for the variable.
    distribution: Distribution  # Its parameters are graphs of the latents and the inputs.
    inputs: Sequence[Tensor]  # Symbols for what differs from row to row.
    context: Sequence[Tensor]  # Those of the inputs that are the context.
    example: Sequence[np.ndarray]  # Values of the inputs, at which the family is tried.
    example_rows: int  # How many rows those values have.
    shared_noise: np.ndarray | None = None  # The covariance of the noise between arms, if any.

    @property
    def op(self) -> Op:
        return self.distribution.op

    @property
    def parts(self) -> list[Tensor]:
        """The distribution's parameters, in the order of its ``op``."""
        return self.distribution.parts

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of one row."""
        return self.distribution.shape

    def require(self, family: type | UnionType, description: str) -> None:
        """Decline unless the distribution is of this family."""
        if not isinstance(self.op, family):
            raise Declined(f"{self.name!r} is {self.distribution.name}, not {description}")

    def require_known(self, graph: Tensor, latents: Sequence[Latent], what: str) -> None:
        """Decline if a parameter depends on any of these latents."""
        if unknown := used([graph], [x.symbol for x in latents]):
            raise Declined(f"the {what} of {self.name!r} depends on {unknown[0].name!r}")

    def require_valid(self, holds: bool | np.bool_) -> None:
        """Refuse the model unless a condition on the term's parameters holds."""
        if not holds:
            raise ModelError(
                f"{self.name!r} has an invalid parameter for some arm or context: its mean must be "
                "finite, its noise positive, and its rate, exposure or number of trials not "
                "negative. One cause is an input of 0 under a log, as at the lower end of a Range."
            )


class TermValues(NamedTuple):
    """Observed values of one term. For a single value, the fields have no leading axis."""

    row: ArrayOrTensor  # (n,) Each value's row of the design.
    y: ArrayOrTensor  # (n, *shape)
    weight: ArrayOrTensor  # (n,) The power of its likelihood, which is negative to take it out.


class MeanAndUncertainty(NamedTuple):
    """A posterior in the paper's coordinates."""

    m: ArrayOrTensor  # (p,)
    d: ArrayOrTensor  # A vector, or for one dense block a matrix, (p, p).


class Block(ABC, Generic[PosteriorT, DesignT, AnchorT]):
    """A conjugate posterior over some latents.

    Its constructor raises ``Declined`` if the latents and terms are not of its family.
    ``observe``, ``forget``, ``predictive``, ``loadings`` and ``reach`` are its mathematics, as
    graphs. Every update, forecast and dynamics is made from those.
    """

    description: str  # The family's name, for ``explain``.
    prior: PosteriorT
    gaussian = False  # Whether m and d are the mean and covariance of a Gaussian.
    dense = False  # Whether d is a matrix.

    def __init__(self, latents: Sequence[Latent], terms: Sequence[Term]) -> None:
        self.latents = list(latents)
        self.terms = list(terms)
        self.symbols = [x.symbol for x in latents]
        self.size = sum(x.size for x in latents)  # The length of m.

    # Reading the model

    @classmethod
    @abstractmethod
    def claims(cls, latents: Sequence[Latent], terms: Sequence[Term]) -> bool:
        """Return whether the priors look like this family's, so that it is worth trying."""

    @abstractmethod
    def design(self, term: Term, values: Sequence[np.ndarray], rows: int) -> DesignT:
        """Return the design of some rows of a term, given the values of its inputs."""

    @abstractmethod
    def information(self, designs: dict[Term, DesignT], arms: Arms) -> np.ndarray:
        """Return what a pull of each arm shows, whatever the state, as rows (K, q, size).

        The designs have a row for each arm. See ``reach`` for what the result means.
        """

    def labels(self, names: Sequence[list[str]]) -> list[str]:
        """Return a name for each entry of m, from the names of each latent's elements."""
        return [name for each in names for name in each]

    def symbols_for(self, record: RecordT) -> RecordT:
        """Return a record of symbols that can stand for this state, design or anchor."""
        return symbols_like(record, fixed_axes=not self.dense)

    # The mathematics

    @abstractmethod
    def observe(
        self, state: PosteriorT, term: Term, design: DesignT, seen: TermValues
    ) -> PosteriorT:
        """Return the state after Bayes' rule has taken in some values of a term."""

    def retract(
        self, state: PosteriorT, term: Term, design: DesignT, seen: TermValues
    ) -> PosteriorT:
        """Return the state with many values taken out. Their weights are all negative."""
        return self.observe(state, term, design, seen)

    def is_precise(self, before: PosteriorT, after: PosteriorT) -> bool:
        """Return whether taking data out of a state has left enough digits to trust."""
        for old, new in zip(self.checked_fields(before), self.checked_fields(after)):
            if not (abs(new - old) <= MOST_CANCELLED * np.minimum(abs(old), abs(new))).all():
                return False
        return self.is_valid(after)

    def checked_fields(self, state: PosteriorT) -> Sequence[np.ndarray]:
        """Return the fields in which ``is_precise`` looks for lost digits.

        A covariance's root is not one. It is checked as it is computed, and spoils m if it fails.
        """
        return state

    @abstractmethod
    def forget(self, state: PosteriorT, start: AnchorT, keep: Tensor) -> PosteriorT:
        """Raise the likelihood of everything since the ``anchor`` to the power ``keep``."""

    @abstractmethod
    def anchor(self, start: PosteriorT) -> AnchorT:
        """Return what ``forget`` needs of the first state, as a record of arrays."""

    def diffuse(self, state: PosteriorT, transition: np.ndarray, noise: np.ndarray) -> PosteriorT:
        """Take a step of linear drift, on arrays. Only a ``gaussian`` block can."""
        raise NotImplementedError

    @abstractmethod
    def coordinates(self, state: PosteriorT) -> MeanAndUncertainty:
        """Return the m and d of a state."""

    @abstractmethod
    def posterior_at(self, m: Tensor, d: Tensor) -> PosteriorT:
        """Return the state that has this m and d."""

    @abstractmethod
    def predictive(self, term: Term, m: Tensor, d: Tensor, design: DesignT) -> OutcomeMarginal:
        """Return the distribution of a term's outcome, with the latents integrated out."""

    def means(self, m: Tensor, d: Tensor) -> list[Tensor]:
        """Return each latent's posterior mean. By default, m is those means joined."""
        return self.values(m)

    @abstractmethod
    def loadings(self, state: PosteriorT, slopes: Tensor) -> Tensor:
        """Turn rows of slopes in the parameters, (n, size), into slopes in z.

        The rows' inner products are then the posterior covariances of those linear functions.
        """

    @abstractmethod
    def reach(self, state: PosteriorT) -> Tensor:
        """Return the matrix, (size, size), that turns a pull's information into evidence.

        A pull tells as much of z as seeing ``information @ reach @ z`` with unit noise.
        """

    @abstractmethod
    def change_in_d(self, state: PosteriorT, information: Tensor) -> Tensor:
        """Return the paper's b: what a pull of each arm adds to d."""

    @abstractmethod
    def widening(self, state: PosteriorT) -> Widening:
        """Say what wider priors would give. The state is arrays, with or without runs."""

    # Drawing. A state may have a leading axis of runs, which comes after the axis of draws.

    @abstractmethod
    def invert(self, state: PosteriorT, uniform: np.ndarray) -> np.ndarray:
        """Draw the parameters, (..., size), by inverting distribution functions at ``uniform``."""

    def sample(self, state: PosteriorT, count: int, rng: np.random.Generator) -> np.ndarray:
        """Draw the parameters from a generator, which some families can do faster."""
        runs = state[0].shape[: state[0].ndim - self.prior[0].ndim]
        return self.invert(state, np.maximum(rng.random((count, *runs, self.size)), TINY))

    def values(self, m: ArrayOrTensor) -> list[ArrayOrTensor]:
        """Return the latents that rows of the parameters, (n, size), stand for."""
        return unflatten(m, self.latents)

    @abstractmethod
    def is_valid(self, state: PosteriorT) -> bool:
        """Return whether finite arrays of the right shapes make a distribution."""


def unflatten(flat: ArrayOrTensor, latents: Sequence[Latent]) -> list[ArrayOrTensor]:
    """Split the last axis of an array or a graph into the latents' shapes."""
    parts, start = [], 0
    for latent in latents:
        piece = flat[..., start : start + latent.size]
        parts.append(piece.reshape((*tuple(flat.shape)[:-1], *latent.shape)))
        start += latent.size
    return parts


def all_are(latents: Sequence[Latent], families: type | UnionType) -> bool:
    """Return whether every latent's prior is of one of these families."""
    return all(isinstance(x.prior.owner.op, families) for x in latents)


def fixed_parameters(latent: Latent, latents: Sequence[Latent]) -> list[np.ndarray]:
    """Return a prior's parameters at the latent's full shape, or decline if they are unknown."""
    if parents := used(latent.parameters, [x.symbol for x in latents]):
        raise Declined(f"the prior of {latent.name!r} depends on {parents[0].name!r}")
    return [np.broadcast_to(x, latent.shape).astype(float) for x in evaluate(*latent.parameters)]


def require_positive(latent: Latent, *values: np.ndarray) -> None:
    if not all(np.all((x > 0) & np.isfinite(x)) for x in values):
        raise ModelError(f"The prior of {latent.name!r} needs positive, finite parameters.")
