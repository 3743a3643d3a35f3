"""Size limits, checked before anything large is allocated. docs/sizes.md lists them."""

from .errors import ProblemError

GIB = 2**30
FILE_BYTES = 256 * 2**20
UNPACKED_BYTES = 4 * GIB
DESIGN_BYTES = 16 * GIB
ARRAY_BYTES = 4 * GIB
SDP_BYTES = 2 * GIB
OPTIMISER_BYTES = 2 * GIB
EXPRESSION_CHARACTERS = 2_000
EXPRESSION_DEPTH = 100
MATRIX_TEXT_CHARACTERS = 1_000_000
HORIZON = 1_000_000
PERIOD = 10_000
BURSTY_LINKS = 8
# In the filter form each pair of modes is a system of its own.
MODES = 16
NODES = 5_000_000
LAGS = 100
SWEEP_POINTS = 10_000

USE_LOCAL = 'use method="local", which keeps one small bound per node, or a shorter horizon'


def require_memory(what: str, numbers: float, advice: str, ceiling: int = ARRAY_BYTES) -> None:
    """Refuse work that would hold more than `ceiling` bytes of doubles."""
    if 8 * numbers > ceiling:
        raise ProblemError(
            f"{what} would need about {8 * numbers / GIB:,.1f} GiB, over the limit of {ceiling / GIB:g} GiB: {advice}"
        )


def dense_numbers(steps: int, size: int, columns: int, others: int = 0, outputs: int = 0) -> float:
    """About how many doubles a dense bound holds, on `size` states and with a gain of so many columns.

    Under a Markov chain it also has a step, with so many `outputs`, for each of the chain's `others` states.
    The factors are fitted to measured peaks.
    """
    kept = (steps + 10) * size * (2 * size + columns)
    return kept + 13.0 * columns * max(columns - size, 0) + 14.0 * others * size * (size + outputs)
