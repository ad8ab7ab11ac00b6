"""Summaries, simulation designs and scores for models with an unrestricted weight matrix."""

from pymc_sw.unrestricted.designs import ring_design, signed_design, system_design
from pymc_sw.unrestricted.dynamics import impulse_responses, spillovers
from pymc_sw.unrestricted.effects import effect_matrix, group_weights, row_sums
from pymc_sw.unrestricted.precision import sparse_precision
from pymc_sw.unrestricted.scores import matrix_scores, predictive_scores

__all__ = [
    "effect_matrix",
    "group_weights",
    "impulse_responses",
    "matrix_scores",
    "predictive_scores",
    "ring_design",
    "row_sums",
    "signed_design",
    "sparse_precision",
    "spillovers",
    "system_design",
]


def __dir__() -> list[str]:
    return __all__
