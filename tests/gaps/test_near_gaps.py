"""The further turns between a large network's missing values and the links that can reach them."""

import numpy as np
import pytest

import pymc_sw as sw
from pymc_sw.custom_steps.blocks import LinksNearGaps, near_gaps
from pymc_sw.custom_steps.held import replica_at
from pymc_sw.custom_steps.steps import SpatialGibbs
from tests.options.cases import OPTIONS


def step_with_gaps(family, options):
    """Among 60 units, one lacks three responses, the first among them, and another a regressor."""
    options = {name: value for name, value in options.items() if name != "missing"}
    sim = sw.simulate(family, n=60, periods=9, beta=[1.0, -1.0], rho=0.4, random_seed=0, **options)
    table, periods = sim.data.copy(), np.sort(sim.data["time"].unique())
    table.loc[(table["unit"] == 3) & table["time"].isin(periods[[0, 4, -1]]), "y"] = np.nan
    table.loc[(table["unit"] == 40) & (table["time"] == periods[5]), "x1"] = np.nan
    W = sw.UnknownW(3, candidates=sw.nearest_neighbors(sim.coords, 6), logdet="forests")
    model = getattr(sw, family)(
        sim.formula, table, W, unit="unit", time="time", missing="impute", **sim.options
    )
    return SpatialGibbs(model=model, rng=1)


@pytest.mark.parametrize(
    ("family", "options"),
    [
        ("sdm", OPTIONS["gaps, all"]),
        ("sar", {"dynamic": "both", "fixed_effects": "unit"}),
        ("sem", OPTIONS["gaps, random"]),
        ("sem", OPTIONS["student"]),
    ],
)
def test_the_errors_kept_through_the_turns_are_those_of_the_new_point(family, options, monkeypatch):
    kept, refresh = [], near_gaps.refresh_errors
    monkeypatch.setattr(near_gaps, "count_turns", lambda n, rows: 5)
    monkeypatch.setattr(near_gaps, "refresh_errors", lambda *given: kept.append(given[0]) or refresh(*given))
    step = step_with_gaps(family, options)
    (block,) = [block for block in step.blocks if isinstance(block, LinksNearGaps)]
    before = step.sweep(step.populate(step.target.start), 5)[0].point
    replica, block.tune = replica_at(step.target, before), False
    block.update(replica, 1.0, step.rng)

    moved = {name for name, value in replica.point.items() if not np.array_equal(value, before[name])}
    assert moved == {value.name for value in block.values} > {"omega", "y_missing"}
    changed_rows = np.flatnonzero((replica.point["omega"] != before["omega"]).any(1))
    assert set(changed_rows) <= set(block.rows) and len(block.rows) < 30
    fresh = replica_at(step.target, replica.point)
    expected = fresh.errors if step.reading.holds_effects else fresh.residuals(fresh.full)
    np.testing.assert_allclose(kept[-1].e, expected, atol=1e-10)


def test_only_a_step_that_has_both_the_links_and_the_gaps_takes_turns():
    model = step_with_gaps("sar", {}).reading.model
    for step in sw.steps(model):
        assert not any(isinstance(block, LinksNearGaps) for block in step.blocks)


def test_turns_are_taken_where_few_rows_of_many_are_near_a_gap():
    assert near_gaps.count_turns(3000, 50) == 12 and near_gaps.count_turns(100_000, 50) == 20
    assert near_gaps.count_turns(3000, 1000) == near_gaps.count_turns(100, 10) == 0
