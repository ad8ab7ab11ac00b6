"""Log-determinants, effect multipliers and solves for W(gamma) = sum_l gamma_l W_l."""

from pymc_sw.logdet.candidates import Candidates
from pymc_sw.logdet.methods import METHODS

__all__ = ["METHODS", "Candidates"]
