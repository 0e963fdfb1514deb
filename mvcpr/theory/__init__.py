"""The hypotheses as computations. Unlike the methods, these may look at the truth."""

from .designs import assemble, kautz_singleton, sufficient_rows, with_random_values
from .disjunct import Disjunctness, disjunctness
from .graphs import Ceiling, connectivity, determinable, is_connected, is_determinable, margin
from .limits import least_squares_oracle, mask_limit, mask_oracle
from .peeling import design_matrices, stall_chance
from .window import Hypotheses, group_matrices, hypotheses

__all__ = [
    "Ceiling",
    "Disjunctness",
    "Hypotheses",
    "assemble",
    "connectivity",
    "design_matrices",
    "determinable",
    "disjunctness",
    "group_matrices",
    "hypotheses",
    "is_connected",
    "is_determinable",
    "kautz_singleton",
    "least_squares_oracle",
    "margin",
    "mask_limit",
    "mask_oracle",
    "stall_chance",
    "sufficient_rows",
    "with_random_values",
]
