"""Work sent to a Dask cluster gives the numbers of a serial run, also when a worker dies."""

import os
import signal
import threading
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from distributed import Client, LocalCluster

import pymc_sw as sw
from pymc_sw._compat import groups
from tests.links.models import INTERPRETED, QUIET, small_model

pytestmark = pytest.mark.filterwarnings("ignore")


@pytest.fixture(scope="module")
def client():
    options = {
        "host": "127.0.0.1",
        "dashboard_address": None,
        "worker_dashboard_address": "127.0.0.1:0",
        "silence_logs": 50,
    }
    with (
        LocalCluster(
            n_workers=1,
            threads_per_worker=1,
            scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            **options,
        ) as cluster,
        Client(cluster) as client,
    ):
        yield client


@pytest.mark.numerical
def test_chains_survive_a_killed_worker(client, tmp_path):
    model, marker = small_model(fixed_effects="both"), tmp_path / "victim"
    options = QUIET | {"random_seed": 1, "temperatures": 2, "sweeps": 2, "compile_kwargs": INTERPRETED}

    def stall_once(trace, draw):
        if draw.draw_idx == 25 and not marker.exists():
            marker.with_suffix(".part").write_text(str(os.getpid()))
            marker.with_suffix(".part").rename(marker)
            time.sleep(600)

    def kill():
        while not marker.exists():
            time.sleep(0.05)
        os.kill(int(marker.read_text()), signal.SIGKILL)

    threading.Thread(target=kill, daemon=True).start()
    there = sw.sample(model, 20, 20, 3, executor=client.get_executor(), callback=stall_once, **options)
    assert int(marker.read_text()) not in client.run(os.getpid).values()
    here = sw.sample(model, 20, 20, 3, **options)
    assert type(there) is type(here) and set(groups(there)) == set(groups(here))
    xr.testing.assert_allclose(groups(there)["posterior"], groups(here)["posterior"], rtol=1e-12)
    xr.testing.assert_equal(there.posterior["rho"], here.posterior["rho"])


def test_model_averaging(client, fitted):
    """Up to rounding: proposals are fitted by finite differences, which magnify the last digit."""
    model = fitted("convex", "sem", "time", 0)[1]
    here, there = (
        sw.average_models(model, random_seed=1, progressbar=False, draws=20, executor=e)
        for e in (None, client.get_executor())
    )
    pd.testing.assert_frame_equal(there.table, here.table, rtol=1e-8)
    xr.testing.assert_allclose(groups(there.idata)["posterior"], groups(here.idata)["posterior"], 1e-6, 1e-8)


def test_rolling_windows(client):
    def windows(executor):
        return sw.rolling(
            lambda part: sw.sar("y ~ x1", part, sw.UnrestrictedW(), unit="unit", time="time"),
            sw.unrestricted.ring_design(5).simulate(60, random_seed=1),
            lambda result: sw.unrestricted.row_sums(result).to_xarray(),
            unit="unit",
            time="time",
            window=40,
            step=20,
            random_seed=1,
            progressbar=False,
            executor=executor,
        )

    xr.testing.assert_equal(windows(client.get_executor()), windows(None))


def test_simulation_studies(client):
    options = QUIET | {"compile_kwargs": INTERPRETED}

    def experiment(rng):
        truth = sw.simulate(n=8, periods=3, random_seed=rng)
        model = sw.sar(truth.formula, truth.data, truth.W, unit="unit", time="time")
        return {"rho": float(sw.sample(model, 10, 10, 1, random_seed=rng, **options).posterior["rho"].mean())}

    here = sw.replicate(experiment, 2, 1, False)
    assert np.ptp(here["rho"]) > 0
    with ThreadPoolExecutor(2) as threads:
        for executor in (client.get_executor(), threads):
            pd.testing.assert_frame_equal(
                sw.replicate(experiment, 2, 1, False, executor=executor), here, check_exact=True
            )
    with pytest.raises(TypeError, match="get_executor"):
        sw.replicate(experiment, 2, executor=client)
