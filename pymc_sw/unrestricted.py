"""Summaries, simulation designs and scores for models with an unrestricted weight matrix."""

from pymc_sw.predictive.scores import matrix_scores, predictive_scores
from pymc_sw.results.effects import effect_matrix
from pymc_sw.results.lambdas import group_weights, row_sums
from pymc_sw.results.reduced_form import total_effects
from pymc_sw.results.responses import impulse_responses, spillovers
from pymc_sw.sampling.precision import sparse_precision
from pymc_sw.simulation.designs import ring_design, signed_design, system_design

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
    "total_effects",
]


def __dir__() -> list[str]:
    return __all__
