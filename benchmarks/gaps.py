"""Panels with gaps: the coverage of intervals, real readings filled in, and the cost.

PYMC_SW_DATA=folder python benchmarks/gaps.py [coverage] [more_coverage] [pm10] [cost] [counties]
"""

import resource
import sys
import time
from functools import partial

import numpy as np
import pandas as pd
from common import IDS, QUIET, county_borders, county_panel, data_file, hush, record
from scipy.sparse import csr_array

import pymc_sw as sw

UNITS, PERIODS, RHO = 40, 20, 0.5


def holes(pattern, rng):
    """A fifth of the cells: scattered, or as runs of ten periods in two fifths of the units."""
    if pattern == "random":
        return rng.random((PERIODS, UNITS)) < 0.2
    starts = rng.integers(PERIODS - 9, size=UNITS)
    inside = np.abs(np.arange(PERIODS)[:, None] - starts - 4.5) < 5
    return inside & (rng.permutation(UNITS) < 0.4 * UNITS)


def one_panel(pattern, compare, rng):
    sim = sw.simulate(n=UNITS, periods=PERIODS, rho=RHO, fixed_effects="unit", random_seed=rng)
    missing = holes(pattern, rng)
    table = sim.data.assign(y=sim.data["y"].mask(missing.ravel()))

    def fit(data, W, **options):
        model = sw.sar(sim.formula, data, W, **IDS, fixed_effects="unit", **options)
        return sw.sample(model, 400, 50, 1, 1, rng, log_likelihood=False, **QUIET)

    idata = fit(table, sim.W, missing="impute")
    cells = sim.data.join(sw.imputed(idata), on=["unit", "time"], how="inner")
    row = {"cells covered": cells["y"].between(cells["lower"], cells["upper"]).mean()}
    fits = {"impute": idata} | ({"absent": fit(table, sim.W, missing="absent")} if compare else {})
    whole = np.flatnonzero(~missing.any(0))
    # Scattered gaps leave hardly a unit.
    if compare and sim.W.iloc[whole, whole].any(axis=None) and len(whole) >= 10:
        fits["dropped"] = fit(table[table["unit"].isin(whole)], sim.W.iloc[whole, whole])
    for name, found in fits.items():
        rho = found.posterior["rho"].to_numpy()
        row |= {f"{name}: bias": rho.mean() - RHO, f"{name}: covered": abs((rho < RHO).mean() - 0.5) < 0.475}
    return row


def study(pattern, compare, panels, seed):
    found = sw.replicate(partial(one_panel, pattern, compare), panels, seed, False)
    for name, values in found.astype(float).items():
        yield {"gaps": pattern, "figure": name, "mean": values.mean(), "se": values.sem()}


def coverage():
    return [row for pattern in ("random", "runs") for row in study(pattern, True, 200, 1)]


def more_coverage():
    """200 panels give a coverage only to two points."""
    return study("random", False, 400, 2)


def pm10():
    """A tenth of the readings is hidden. The baselines take station and day effects out first."""
    data = pd.read_csv(data_file("pm10.csv.gz"), parse_dates=["date"])
    data["y"] = np.log(data["pm10"].where(data["pm10"] > 0))
    hidden = data.dropna(subset="y").sample(frac=0.1, random_state=0)
    seen, places = data.drop(hidden.index), data.groupby("station")[["lon", "lat"]].first()
    wide = seen.pivot(index="date", columns="station", values="y")
    effects = 0 * wide.fillna(0)
    for axis in (0, 1) * 20:
        effects = effects.add((wide - effects).mean(axis=axis), axis=1 - axis)
    flat = places.to_numpy() * [np.cos(np.radians(places["lat"].mean())), 1]
    near = 1 / (((flat[:, None] - flat) ** 2).sum(2) + np.diag(np.full(len(flat), np.inf)))
    interpolated = effects + ((wide - effects).fillna(0).to_numpy() @ near) / (wide.notna().to_numpy() @ near)
    for name, filled in (("station and day effects", effects), ("inverse squared distance", interpolated)):
        found = filled.stack()[list(zip(hidden["date"], hidden["station"], strict=True))].to_numpy()
        yield {"method": name, "rmse": np.sqrt(np.mean((found - hidden["y"]) ** 2))}

    robust = {"dynamic": "own", "variances": "unit", "errors": "student"}
    for name, options in (("estimated W", {}), ("estimated W, robust options", robust)):
        ids = {"unit": "station", "time": "date", "fixed_effects": "both", "missing": "impute"}
        model, start = sw.sar("y ~ 1", seen, sw.UnknownW(), **ids, **options), time.perf_counter()
        idata = sw.sample(model, 500, 500, 2, random_seed=1, temperatures=1, log_likelihood=False, **QUIET)
        cells = hidden.join(sw.imputed(idata), on=["station", "date"])
        yield {
            "method": name,
            "rmse": np.sqrt(np.mean((cells["mean"] - cells["y"]) ** 2)),
            "covered": cells["y"].between(cells["lower"], cells["upper"]).mean(),
            "seconds": time.perf_counter() - start,
        }


def iteration(model):
    """The median milliseconds of a step, the least of three runs."""
    from pymc_sw.custom_steps.steps import SpatialGibbs

    step = SpatialGibbs(model=model, rng=1)
    point, times = step.target.start, []
    for _ in range(600):
        start, (point, _) = time.perf_counter(), step.step(point)
        times.append(time.perf_counter() - start)
    return 1e3 * np.median(np.reshape(times[150:], (3, -1)), 1).min()


def cost():
    robust = {"factors": 2, "variances": "unit", "errors": "student"}
    for kind, n, periods, options in (
        ("unknown", 30, 100, {}),
        ("unknown", 100, 20, {}),
        ("unknown", 30, 100, robust),
        ("known", 100, 20, robust),
        ("known", 100, 20, {}),
    ):
        sim = sw.simulate(n=n, periods=periods, random_seed=0)
        W, kept = sim.W if kind == "known" else sw.UnknownW(), sim.data.sample(frac=0.9, random_state=0)
        tables = sim.data, sim.data.assign(y=kept["y"]), kept
        whole, no_y, no_row = (
            iteration(sw.sar(sim.formula, table, W, **IDS, fixed_effects="both", missing="impute", **options))
            for table in tables
        )
        row = {"W": kind, "units": n, "periods": periods, "robust": bool(options), "ms": whole}
        yield row | {"ratio, y missing": no_y / whole, "ratio, rows missing": no_row / whole}


def counties():
    table, places = county_panel()
    start, borders = time.perf_counter(), county_borders(places.index)
    rows, columns = (places.index.get_indexer(borders[end]) for end in ("from", "to"))
    W = sw.Weights(csr_array((np.ones(len(rows)), (rows, columns)), (len(places),) * 2), places.index)
    model = sw.sar("change ~ 1", table, W, unit="fips", time="year", fixed_effects="time", missing="impute")
    idata = sw.sample(model, random_seed=1, progressbar=False)
    yield {
        "gaps": len(sw.imputed(idata)),
        "seconds": time.perf_counter() - start,
        "GB": max(
            resource.getrusage(who).ru_maxrss for who in (resource.RUSAGE_SELF, resource.RUSAGE_CHILDREN)
        )
        / 1e6,
        "r_hat": sw.diagnose(idata).table["r_hat"].max(),
    }


if __name__ == "__main__":
    hush()
    for part in sys.argv[1:] or ["counties", "coverage", "more_coverage", "pm10", "cost"]:
        record(__file__, part, list(globals()[part]()))
