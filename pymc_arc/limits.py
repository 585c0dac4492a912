"""Sizes past which a request is refused at once, rather than left to exhaust memory."""

from pymc_arc.errors import ModelError

ARMS = 1_000_000
ARMS_FROM_DRAWS = 2_000
SPACE_DIRECTIONS = 30
CANDIDATES = 1_024
PROCESS_ROWS = 1_500
ARMS_OF_A_PROCESS = 20_000
HYPERPARAMETERS = 60
JOINT_ROWS = 320
CORRELATED_PARAMETERS = 5_000
DENSE_ELEMENTS = 200_000_000
EARLIER_ROWS = 120
PULLS_REMEMBERED = 120
BATCH = 100_000
PENDING = 100_000
WEIGHTED_ROUNDS = 20_000
KEY_LENGTH = 500
FILE_HEADER_BYTES = 1 << 28


def require_dense_dynamics(arms: int, size: int) -> None:
    require(arms * size**2, DENSE_ELEMENTS, "elements of dense dynamics", ValueError)


def require(size: int, limit: int, what: str, error: type[ValueError] = ModelError) -> None:
    """Refuse a ``size`` above ``limit``."""
    if size > limit:
        raise error(f"{size:,} {what} is more than the limit of {limit:,}.")
