"""The NumPy evaluation of graphs agrees with PyTensor's own."""

import cloudpickle
import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from pymc_sw._evaluation import Function

PRIORS = {
    "beta": lambda: pm.Beta("x", 2, 3),
    "truncated": lambda: pm.TruncatedNormal("x", 0.2, 1.5, lower=-1, upper=1),
    "mixture": lambda: pm.Mixture("x", [0.3, 0.7], [pm.Beta.dist(2, 9), pm.Beta.dist(9, 2)]),
    "hierarchy": lambda: pm.StudentT("x", nu=pm.Gamma("nu", 2, 0.1), sigma=pm.HalfNormal("s"), shape=3),
    "joint": lambda: pm.MvNormal("x", np.arange(2), [[2, 1], [1, 3]], shape=(3, 2)),
    "simplex": lambda: pm.Dirichlet("x", [1, 2, 3]),
    "zero sum": lambda: pm.ZeroSumNormal("x", shape=4),
    "scan": lambda: pm.GARCH11("x", 1.0, 0.2, 0.3, 1.0, shape=4),
}


@pytest.mark.parametrize("prior", PRIORS)
def test_a_log_density_is_that_of_pytensor(prior):
    with pm.Model() as model:
        PRIORS[prior]()
    rng = np.random.default_rng(0)
    point = {name: rng.normal(size=value.shape) for name, value in model.initial_point().items()}
    (found,) = Function([model.logp()], model.value_vars)(point)
    assert found == pytest.approx(model.compile_logp(mode="FAST_COMPILE")(point), rel=1e-6)


def test_data_are_read_again_after_a_refresh_or_pickling():
    with pm.Model():
        data, x = pm.Data("data", np.ones(2)), pt.dscalar("x")
    function, point = Function([pt.log(data).sum() + x], [x]), {"x": np.array(1.0)}
    assert function(point)[0] == 1
    data.set_value(np.full(3, np.e))
    assert function(point)[0] == 1
    assert cloudpickle.loads(cloudpickle.dumps(function))(point)[0] == pytest.approx(4)
    function.refresh()
    assert function(point)[0] == pytest.approx(4)
