import os
from collections import defaultdict
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


def pytest_runtest_setup(item):
    if item.get_closest_marker("slow") and not os.environ.get("PYMC_SW_SLOW"):
        pytest.skip("a long study or compilation; set PYMC_SW_SLOW=1 to run it")


def pytest_addoption(parser):
    parser.addoption("--half", type=int, choices=(0, 1), help="share the cases with a run of the other half")


def pytest_collection_modifyitems(config, items):
    """Two runs side by side share the cases of each parametrised test, and the tests marked ``numerical``."""
    half, cases = config.getoption("half"), defaultdict(list)
    for item in items:
        cases["numerical" if item.get_closest_marker("numerical") else item.nodeid.partition("[")[0]].append(
            item
        )
    # The parity of the bit count, unlike that of the position, follows no one factor of a product of cases.
    other = {
        item
        for group in cases.values()
        if len(group) > 1
        for i, item in enumerate(group)
        if i.bit_count() % 2 != half
    }
    if half is not None:
        config.hook.pytest_deselected(items=list(other))
        items[:] = [item for item in items if item not in other]


@pytest.fixture(scope="session")
def data_folder():
    """The folder of data sets that the project may not ship."""
    folder = os.environ.get("PYMC_SW_DATA")
    if not folder:
        pytest.skip("PYMC_SW_DATA is unset: it names the folder of data sets that are not shipped")
    return Path(folder)
