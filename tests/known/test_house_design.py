"""The house-design script, shortened."""

import runpy
from pathlib import Path

import pytest

pytestmark = pytest.mark.numerical


def test_neighbours_of_like_design_beat_each_trait_alone():
    script = runpy.run_path(str(Path(__file__).parents[2] / "models" / "lucas_house_design.py"))
    table = script["main"](count=400, neighbors=(4, 8), draws=50)
    assert table["log_marginal"]["house design"] > table["log_marginal"][["beds", "baths", "age"]].max()
    assert (table["error"] < 0.05).all()
