"""Draws for a given W that need no tuning, and are as good as independent.

With Gaussian slopes integrated out, only rho, the shares and the error variance are left, and their density
can be evaluated for thousands of points at once. Each chain is an independence Metropolis sampler whose
proposal was fitted to that density, so it is exact however good the fit is. The slopes follow exactly.
"""

import math
import time
from concurrent.futures import Executor
from functools import partial
from typing import NamedTuple

import numpy as np
import xarray as xr
from pytensor.tensor.random.basic import DirichletRV

from pymc_sw._compat import from_groups
from pymc_sw._evaluation import Function, needs_pytensor
from pymc_sw._guards import one_blas_thread
from pymc_sw._parallel import run_all
from pymc_sw._typing import Array, Point, Result
from pymc_sw.custom_steps.blocks.gaussian import IMPROPER_SLOPES
from pymc_sw.custom_steps.reading import Reading
from pymc_sw.custom_steps.target import Target
from pymc_sw.sampling.assembly import as_groups, free_variables
from pymc_sw.sampling.importance import Proposal, fit_proposal
from pymc_sw.sampling.integrand import Integrand, is_fixed, outer_values, read_integrand

#: The effective proposals for each stored draw. A draw then repeats the last about once in a hundred.
_EFFECTIVE_PROPOSALS = 4
#: Below this share of effective proposals, the blocks are the quicker way.
_LEAST_EFFICIENCY = 0.2
#: Beyond this many shares a proposal seldom reaches that efficiency, and fitting it would be time lost.
_MOST_SHARES = 8
#: A chain that stays this many draws at one point has found a region that the proposal all but misses.
_LONGEST_STAY = 8
#: Draws that are discarded. The first accepted proposal already forgets the start.
_WARM_UP = 20


class _Chain(NamedTuple):
    rows: Array
    coefs: Array
    #: For each draw, the share of its proposals that were accepted.
    acceptance: Array

    @property
    def stalled(self) -> bool:
        moves = np.flatnonzero(np.r_[1, self.acceptance, 1])
        return bool(np.diff(moves).max() > _LONGEST_STAY)


def draw_independently(
    reading: Reading, starts: list[Point], draws: int, seed: int, executor: Executor | None
) -> Result | None:
    """What ``pm.sample`` would return, or None for a model that needs the steps."""
    began, (rng, *chain_rngs) = time.perf_counter(), np.random.default_rng(seed).spawn(1 + len(starts))
    if (target := _suitable_target(reading)) is None:
        return None
    integrand = read_integrand(target)
    with one_blas_thread():
        try:
            proposal = fit_proposal(integrand, rng)
        except ValueError:  # no peak was found; the steps will name the cause, or do without one
            return None
    if not proposal.efficiency >= _LEAST_EFFICIENCY:
        return None
    tasks = zip(map(integrand.row, starts), chain_rngs, strict=True)
    chains = run_all(partial(_run_chain, integrand, proposal, draws), tasks, executor)
    if any(chain.stalled for chain in chains):
        return None

    rows, coefs = (np.concatenate([getattr(chain, name) for chain in chains]) for name in ("rows", "coefs"))
    if not np.isfinite(coefs).all():
        raise ValueError(IMPROPER_SLOPES)
    found = as_groups(reading.model, free_variables(target, integrand.split(rows), coefs, rng), len(chains))
    posterior = found["posterior"]
    posterior.attrs |= {"sampling_time": time.perf_counter() - began, "tuning_steps": _WARM_UP}
    acceptance = xr.DataArray(
        [chain.acceptance for chain in chains], {d: posterior[d] for d in ("chain", "draw")}
    )
    stats = {"rho_moved": acceptance > 0} if reading.rho is not None else {}
    stats |= {"gamma_acceptance": acceptance} if reading.gamma is not None else {}
    if stats:
        found["sample_stats"] = xr.Dataset(stats, attrs=posterior.attrs)
    return from_groups({name: group for name, group in found.items() if group})


def _suitable_target(reading: Reading) -> Target | None:
    if not reading.supported or reading.graph is not None or reading.likelihood in reading.model.free_RVs:
        return None
    scalars = {reading.rho, reading.gamma, *(value for value in reading.variances if value.ndim == 0)}
    if not scalars.issuperset(outer_values(reading)) or len(reading.given.names) > _MOST_SHARES:
        return None
    if not reading.values or reading.form.options or needs_pytensor(reading.model.unobserved_value_vars):
        return None
    target = Target(reading)
    return target if is_fixed(target) and _has_plain_shares(target) else None


def _has_plain_shares(target: Target) -> bool:
    """A prior that piles up at a share of 0 makes a plateau in the log-ratios, which only blocks cross."""
    reading, gamma = target.reading, target.reading.gamma
    if gamma is None or not isinstance(reading.op(gamma), DirichletRV):
        return gamma is None
    return bool((Function(reading.parameters(gamma), reading.values)(target.start)[0] >= 1).all())


def _run_chain(
    integrand: Integrand, proposal: Proposal, draws: int, task: tuple[Array, np.random.Generator]
) -> _Chain:
    (start, rng), stride = task, math.ceil(_EFFECTIVE_PROPOSALS / proposal.efficiency)
    rows = np.vstack([start, proposal.draw((_WARM_UP + draws) * stride, rng)])
    log_weights = (integrand(rows) - proposal.log_density(rows)).tolist()
    held, current = np.zeros(len(rows), int), 0
    for proposed, slack in enumerate(rng.standard_exponential(len(rows) - 1).tolist(), 1):
        if log_weights[proposed] - log_weights[current] + slack > 0:
            current = proposed
        held[proposed] = current
    accepted = (np.diff(held) > 0).reshape(-1, stride)[_WARM_UP:]
    kept = rows[held[stride::stride][_WARM_UP:]]
    return _Chain(kept, integrand.draw_slopes(kept, rng), accepted.mean(1))
