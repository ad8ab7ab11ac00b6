"""Estimated traces rest on neither the processor nor luck."""

import os
import pickle
import subprocess
import sys

import numpy as np
import pytest
from numpy.testing import assert_allclose

from pymc_sw.logdet import Candidates, methods
from pymc_sw.logdet.factors import Pattern, permute


@pytest.mark.parametrize("seed", [1, *(pytest.param(s, marks=pytest.mark.slow) for s in range(2, 31))])
def test_any_order_of_units_and_any_seed_is_accurate(weights, dense, seed):
    matrices, order = weights(400, 3, "islands"), np.random.default_rng(seed).permutation(400)
    table = methods.tabulate(Pattern([permute(w, order) for w in matrices]), "traces", 1.0, seed=seed)
    for gamma in [*np.eye(3), np.array([0.5, 0.2, 0.3])]:
        assert_allclose(table.values(np.array([0.95]), gamma), dense(matrices, 0.95, gamma)[0], atol=0.005)


def test_the_processor_does_not_matter(weights):
    """With few probes the estimate follows the units' order, and NumPy sorts ties as the processor likes."""
    candidates = Candidates(weights(1500, 1, "islands"), "traces")
    script = "import pickle, sys; print(pickle.load(sys.stdin.buffer).log_det(0.95, [1.0]))"
    plain = os.environ | {"NPY_DISABLE_CPU_FEATURES": "X86_V4 AVX512_ICL AVX512_SPR"}
    output = subprocess.check_output(
        [sys.executable, "-c", script], input=pickle.dumps(candidates), env=plain
    )
    estimate = candidates.log_det(0.95, np.ones(1))
    assert float(output) == pytest.approx(estimate, abs=1e-6)
    assert 1e-5 < abs(estimate - candidates.exact_log_det(0.95, np.ones(1))) < 0.2
