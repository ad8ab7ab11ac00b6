"""Kernel inputs without data: for sampling a link prior alone, and for compiling before chains fork."""

import numpy as np

from pymc_sw.kernels.base import Effort, Likelihood, LinkPrior, Slopes
from pymc_sw.kernels.determinant import log_det, log_det_terms
from pymc_sw.kernels.draws import pick
from pymc_sw.kernels.lattice import Lattice
from pymc_sw.kernels.regression import draw_slopes, graph_pencil, marginal_in_rho, pencil_from
from pymc_sw.kernels.replicas import Ensemble, run_replicas, schedule, stack_inputs
from pymc_sw.kernels.sweep import sweep_links

NO_SLOPES = Slopes(np.zeros((0, 0)), np.zeros(0))


def flat_likelihood(n: int, standardize: bool) -> Likelihood:
    """A likelihood that is the same for every graph."""
    zeros = np.zeros((1, n, 1))
    return Likelihood(
        zeros, zeros, np.zeros(1, bool), zeros[0], np.ones(n), False, standardize, False, 0.0, 0.0
    )


def compile_kernels(links: bool = True, replicas: bool = True) -> None:
    """Load the kernels from the disk cache, compiling them on first use, so that no chain has to."""
    rng, coefs = np.random.default_rng(0), np.ones(1)
    pencil = pencil_from(np.eye(2), np.zeros((4, 0)), np.array([1.0, 0.0, 0.0]))
    marginal_in_rho(pencil, np.zeros(1), 1.0, 1.0, NO_SLOPES)
    draw_slopes(pencil, 0.0, 1.0, NO_SLOPES, coefs, np.zeros(0))
    pick(coefs, coefs, 0.5)
    if not links:
        return
    omega, like = np.zeros((2, 2), np.int8), flat_likelihood(2, True)
    prior = LinkPrior(np.where(np.eye(2), -np.inf, 0.0), np.zeros(2), 0.0, False, False)
    graph_pencil(omega, like)
    log_det(omega, 0.0, True)
    log_det_terms(omega, coefs, True)
    sweep_links(omega, 0.0, coefs, 1.0, 1.0, like, NO_SLOPES, prior, np.eye(2), Effort(0), rng)
    if replicas:
        ensemble = Ensemble(
            omega[None], coefs[None], np.zeros(1, np.int64), np.zeros(1, np.int64), np.zeros(1)
        )
        held = Lattice(np.ones((1, 1)), np.zeros((1, 1)), np.zeros(1, np.int64), np.zeros(2))
        inputs = stack_inputs([like], [NO_SLOPES], [prior])
        run_replicas(
            ensemble,
            np.ones(1),
            schedule(1),
            held,
            held,
            *inputs,
            np.eye(2),
            0,
            0,
            Effort(0),
            np.zeros(0),
            rng,
        )
