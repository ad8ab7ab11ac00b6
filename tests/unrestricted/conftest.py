import pytest

import pymc_sw as sw


@pytest.fixture(scope="session")
def design():
    return sw.unrestricted.ring_design(8, regressors=2)


@pytest.fixture(scope="session")
def table(design):
    return design.simulate(50, random_seed=1)


@pytest.fixture(scope="session")
def build(table):
    def build(data=table, formula="y ~ x1 + x2", priors=None, fixed_effects=None, **options):
        W = sw.UnrestrictedW(**options)
        return sw.sar(formula, data, W, unit="unit", time="time", priors=priors, fixed_effects=fixed_effects)

    return build


@pytest.fixture(scope="session")
def cavi():
    return lambda model, draws=400: sw.fit(model, "cavi", random_seed=1, progressbar=False, draws=draws)


@pytest.fixture(scope="session")
def result(build, cavi):
    return cavi(build())


@pytest.fixture(scope="session")
def system():
    return sw.unrestricted.system_design(6)


@pytest.fixture(scope="session")
def system_table(system):
    return system.simulate(200, random_seed=1)


@pytest.fixture(scope="session")
def system_result(system, system_table, cavi):
    return cavi(sw.sar_system(system.formulas, system_table, unit="unit", time="time"))
