"""Limit the sizes of things, so that no request is left to exhaust memory or time.

A request past a limit is refused at once, except where a comment says what is done instead. The
limits are round numbers, and docs/limits.md lists those that a user can meet.
"""

from pymc_arc.errors import ModelError

# Arms and spaces
ARMS = 1_000_000  # Arms on any route.
ARMS_FROM_DRAWS = 2_000  # Arms, where each is evaluated at many draws of the unknowns.
COLLAPSED_ARMS = 20_000  # Arms, on the route that draws only hyperparameters.
SPACE_DIRECTIONS = 30  # Numbers to choose in a space: a Range's entries, and a Split's less one.
CANDIDATES = 1_024  # Points of a space that a round tries. A slower route takes a share of them.

# Unknowns
CORRELATED_PARAMETERS = 5_000  # Parameters that share one dense covariance matrix.
HYPERPARAMETERS = 60  # Unknowns that are drawn, on the route that conditions the rest exactly.
PROCESS_ROWS = 1_500  # Distinct rows that a Gaussian process learns from, at a cubic cost.
JOINT_ROWS = 320  # Rows at which a process is drawn jointly. The rest are independent given those.
DENSE_ELEMENTS = 200_000_000  # Elements of one dense array, which then takes 1.6 GB.

# Pulls and decisions
EARLIER_ROWS = 120  # How far a row may look back before it is taken to depend on all earlier rows.
PULLS_REMEMBERED = 120  # Pulls of a model in which a row depends on all earlier rows.
BATCH = 100_000  # Decisions in one call of `choose_many`.
PENDING = 100_000  # Decisions that await their outcomes at one time.
WEIGHTED_ROUNDS = 20_000  # Rounds in one call's weights or totals, if a drift steps through each.

# Storage
KEY_LENGTH = 500  # Characters in the key of a row.
FILE_HEADER_BYTES = 1 << 28  # Bytes of text at the head of a saved file.


def require_dense_dynamics(arms: int, size: int) -> None:
    """Refuse dynamics that hold a ``size`` by ``size`` matrix for each arm, if too large."""
    require(arms * size**2, DENSE_ELEMENTS, "elements of dense dynamics", ValueError)


def require(size: int, limit: int, what: str, error: type[ValueError] = ModelError) -> None:
    """Refuse a ``size`` above ``limit``. ``what`` is the plural noun that the message counts."""
    if size > limit:
        raise error(f"{size:,} {what} is more than the limit of {limit:,}.")
