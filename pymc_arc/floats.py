"""The allowances that are made for floating-point arithmetic. None of them was tuned."""

TINY = 1e-300  # Keeps a divisor, or what a logarithm is taken of, from being zero.
TINY_SD = 1e-150  # Its square root, for a divisor that is an sd or a temperature.
TIE = 1e-13  # Expected rewards are tied if they differ by less than this share of their size.
FLOOR_EXCESS = 1e-12  # The arms' least probabilities may add up to this much more than 1.
