"""With unknown W and all options together, on data drawn from the prior."""

import numpy as np
import pytest

from benchmarks import options_calibration as study
from pymc_sw.custom_steps.ladder import Population

pytestmark = pytest.mark.numerical


def largest_drift(case, replications=900):
    """The truth is a posterior draw, and so is each sweep from it. No summary may then change on average."""
    step, rng, pairs = study.make_step(case), np.random.default_rng(0), []
    for replication in range(-30, replications):
        for block in step.blocks:
            block.tune = replication < 0
        truth = study.draw_truth(case, rng)
        population = Population.at({name: truth[name] for name in step.target.start}, np.ones(1))
        step.sweep(population, 5)
        pairs.append([list(study.summaries(case, point).values()) for point in (truth, population.points[0])])
    before, after = np.transpose(pairs[30:], (1, 0, 2))
    assert ((after - before).std(0) >= 0.3 * before.std(0)).all()  # the sweeps did move
    centre = (before + after).mean(0) / 2
    changes = np.hstack([after - before, np.abs(after - centre) - np.abs(before - centre)])
    return np.abs(changes.mean(0) / changes.std(0)).max() * np.sqrt(replications)


@pytest.mark.parametrize("case", study.CASES.values(), ids=study.CASES)
def test_the_truth_and_a_draw_are_exchangeable_unless_the_jacobian_is_wrong(case):
    assert (largest_drift(case) > 4.5) == bool(case.mistake)


@pytest.mark.slow
@pytest.mark.parametrize("case", study.CASES.values(), ids=study.CASES)
def test_ranks_are_uniform_unless_the_jacobian_is_wrong(case):
    assert (study.uniformity(study.ranks_of_truth(case, 500)).min() < 1e-4) == bool(case.mistake)
