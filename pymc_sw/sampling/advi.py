"""PyMC's ADVI, run in rounds in coordinates in which the current approximation is standard normal.

One learning rate and one stopping rule then suit every model, whatever its parameters' scales.
"""

from typing import Any

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
from pymc.pytensorf import join_nonshared_inputs
from pytensor.graph.replace import graph_replace

from pymc_sw._typing import Array, Point, Tensor
from pymc_sw.custom_steps.reading import read
from pymc_sw.inputs.messages import warn
from pymc_sw.kernels.shrinkage.ascent import Report
from pymc_sw.sampling.advi_coordinates import closed_form_start
from pymc_sw.sampling.gaussian_start import Frame, find_start

#: Up to this many parameters the approximation learns a full covariance.
MAX_FULL_RANK = 25
#: The learning rate and the number of steps of a round, in each phase. A phase lasts until a round is quiet.
PHASES = ((0.02, 400), (0.005, 1200))
#: A round is quiet when it moves the parameters less than this many posterior sd in root mean square, and
#: none by five times as much.
QUIET = 0.2
MAX_STEPS = 50_000


def run_advi(
    model: pm.Model, draws: int, rng: np.random.Generator, report: Report
) -> tuple[Point, Array, bool]:
    """Draws of the model's named variables, the average bound in each round, and whether it settled."""
    start = closed_form_start(model)
    point = start.center if start else model.initial_point(random_seed=int(rng.integers(2**31)))
    named = [*model.free_RVs, *model.deterministics]
    graphs = [model.logp(), read(model).stable, *model.replace_rvs_by_values(named)]
    if start:
        graphs = graph_replace(graphs, start.replace)
        graphs[0] += start.log_jacobian
    (logp, *outputs), flat = join_nonshared_inputs(point, graphs, model.value_vars)

    def ravel(values: Point) -> Array:
        return np.concatenate([np.ravel(values[variable.name]) for variable in model.value_vars])

    if start:
        frame = Frame(ravel(start.center), ravel(start.sd))
    else:
        density = pm.compile([flat], [logp, pt.grad(logp, flat)])
        if not np.isfinite(density(ravel(point))[0]):
            model.check_start_vals(point)
        frame = find_start(density, ravel(point), rng)
    frame, elbo, converged = _optimize(logp, flat, frame, rng, report)

    evaluate = pm.compile([flat], outputs, random_seed=rng)
    found: Point = {}
    for draw in range(draws):
        stable = False
        while not stable:  # a Gaussian reaches dynamics that have no long-run effects
            stable, *values = evaluate(frame(rng.standard_normal(len(frame.center))))
        for variable, value in zip(named, values, strict=True):
            if not draw:
                found[variable.name] = np.empty((draws, *value.shape), value.dtype)
            found[variable.name][draw] = value
    return found, elbo, converged


def _optimize(
    logp: Tensor, flat: Tensor, frame: Frame, rng: np.random.Generator, report: Report
) -> tuple[Frame, Array, bool]:
    size = len(frame.center)
    center, scale, rate = (pytensor.shared(np.array(value)) for value in (*frame, 0.0))
    with pm.Model(model=None):
        u = pm.Flat("u", shape=size)
        moved = center + (scale @ u if frame.scale.ndim == 2 else scale * u)
        pm.Potential("logp", graph_replace(logp, {flat: moved}, strict=False))
        full_rank = size <= MAX_FULL_RANK and frame.scale.ndim == 2
        advi = (pm.FullRankADVI if full_rank else pm.ADVI)(random_seed=int(rng.integers(2**30)))

    def adam(grads: list[Tensor], parameters: list[Tensor]) -> Any:
        # A draw outside the support is skipped; clipping keeps one wild draw from stalling Adam.
        grads = [pt.switch(pt.isnan(g), 0.0, pt.clip(g, -100.0, 100.0)) for g in grads]
        return pm.adam(grads, parameters, learning_rate=rate, beta2=0.99)

    step = advi.objective.step_function(obj_optimizer=adam, score=True)
    parameters = advi.approx.groups[0].params_dict
    mean, spread = parameters["mu"], parameters["L_tril" if full_rank else "rho"]
    # PyMC keeps standard deviations behind a softplus.
    diagonal = np.equal(*np.tril_indices(size)) if full_rank else np.ones(size, bool)

    elbo, phase, steps = [], 0, 0
    while phase < len(PHASES) and steps < MAX_STEPS:
        learning_rate, length = PHASES[phase]
        for shared, value in zip(
            (center, scale, rate, mean, spread),
            (*frame, learning_rate, np.zeros(size), diagonal * np.log(np.expm1(1))),
            strict=True,
        ):
            shared.set_value(value)
        losses, shift, factor = np.empty(length), np.zeros(size), np.zeros(len(diagonal))
        for i in range(length):
            losses[i] = step()
            if i >= length // 4:  # Averaging the iterates takes out most of the gradient noise.
                shift += mean.get_value(borrow=True) / (length - length // 4)
                factor += spread.get_value(borrow=True) / (length - length // 4)
        inside = np.isfinite(losses)
        if inside.mean() < 0.5 and steps:
            raise FloatingPointError(
                "ADVI failed: the log density is not finite for most draws of the approximation, as when a "
                "potential or a bound cuts off the posterior. Use sw.sample."
            )
        factor[diagonal] = np.logaddexp(0, factor[diagonal])
        moves = np.hypot(shift, np.log(factor[diagonal]))
        quiet = np.sqrt(np.mean(moves**2)) < QUIET and moves.max() < 5 * QUIET
        elbo.append(frame.log_volume - np.mean(losses[inside]) if inside.any() else -np.inf)
        if full_rank:
            lower = np.zeros((size, size))
            lower[np.tril_indices(size)] = factor
        frame = frame.then(Frame(shift, lower if full_rank else factor))
        steps, phase = steps + length, phase + bool(quiet)
        report(phase / len(PHASES), elbo[-1])
    if inside.mean() < 0.99:
        warn(
            f"{1 - inside.mean():.0%} of the approximation lies where the model's density is zero, and so "
            "may some draws. Use sw.sample, or express the bound as a transform."
        )
    return frame, np.array(elbo), phase == len(PHASES)
