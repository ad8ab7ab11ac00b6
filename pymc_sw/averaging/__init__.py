"""Marginal likelihoods, and averages over the subsets of a ``ConvexW``."""

from pymc_sw.averaging.evidence import log_marginal
from pymc_sw.averaging.subsets import average_models

__all__ = ["average_models", "log_marginal"]
