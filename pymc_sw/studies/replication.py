"""Simulation studies."""

from collections.abc import Callable, Mapping
from concurrent.futures import Executor
from typing import Any

import numpy as np
import pandas as pd

from pymc_sw._parallel import run_all
from pymc_sw._typing import Seed
from pymc_sw.inputs.messages import check_count


def replicate(
    experiment: Callable[[np.random.Generator], Mapping[str, Any]],
    replications: int,
    random_seed: Seed = None,
    progressbar: bool = True,
    *,
    executor: Executor | None = None,
) -> pd.DataFrame:
    """Run an experiment many times, each with its own generator, and return one row for each.

    >>> def experiment(rng):
    ...     truth = sw.simulate("sar", rho=0.5, random_seed=rng)
    ...     model = sw.sar(truth.formula, truth.data, truth.W, unit="unit", time="time")
    ...     return {"rho": float(sw.sample(model, cores=1, random_seed=rng).posterior["rho"].mean())}
    >>> sw.replicate(experiment, 100, random_seed=1, executor=client.get_executor()).mean()

    The numbers are the same with and without an executor. Use ``cores=1`` inside the experiment.

    Returns
    -------
    A ``DataFrame`` with a row for each replication, and a column for each key that the experiment returns.
    """
    check_count("replications", replications, 1)
    generators = np.random.default_rng(random_seed).spawn(replications)
    rows = run_all(experiment, generators, executor, progressbar, "Replications")
    return pd.DataFrame(rows).rename_axis("replication")
