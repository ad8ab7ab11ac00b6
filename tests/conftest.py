import os
from pathlib import Path

import matplotlib
import pytest
from hypothesis import settings

matplotlib.use("Agg")
settings.register_profile("seeded", derandomize=True, deadline=None, max_examples=25, database=None)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def data_folder():
    """The folder of data sets that the project may not ship."""
    folder = os.environ.get("PYMC_SW_DATA")
    if not folder:
        pytest.skip("PYMC_SW_DATA is unset: it names the folder of data sets that are not shipped")
    return Path(folder)
