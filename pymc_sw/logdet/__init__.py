"""Log-determinants, effect multipliers and solves for W(gamma) = sum_l gamma_l W_l."""

from pymc_sw.logdet.candidates import METHODS, Candidates

__all__ = ["METHODS", "Candidates"]
