"""Large networks: the time of an iteration, calibration, the largest size, and the US counties.

    PYMC_SW_DATA=folder python benchmarks/scale.py [part ...]

The parts are speed, calibration, largest, threads, pairs and counties.

Each time comes from a fresh process. Cases take turns, and the least time counts.
"""

import resource
import sys
import time

import numpy as np
from common import IDS, QUIET, ROOT, county_borders, county_panel, hush, in_process, record, release

import pymc_sw as sw

PERIODS, WIDTH = 20, 30


def problem(n, rho=0.5, kind="candidates"):
    sim = sw.simulate(n=n, periods=PERIODS, rho=rho, beta=[1.0], random_seed=1)
    options = {"candidates": sw.nearest_neighbors(sim.coords, WIDTH)} if kind == "candidates" else {}
    return sw.sar(sim.formula, sim.data, sw.UnknownW(4, **options), **IDS)


def peak_gigabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6


def iteration(n, rho, kind, cores):
    """The median milliseconds between two iterations of ``sw.sample``, and the peak memory."""
    stamps, n = [], int(n)
    length = 12 if kind == "pairs" or n > 10_000 else 300_000 // n

    def stamp(trace, draw):
        stamps.append(time.perf_counter())

    options = {"callback": stamp, "var_names": ["rho"], "log_likelihood": False, **QUIET}
    sw.sample(problem(n, float(rho), kind), length, length, 1, int(cores), 1, temperatures=1, **options)
    return f"{1e3 * np.median(np.diff(stamps[length:]))} {peak_gigabytes()}"


def timed(cases, rounds):
    with release() as released:
        sources = {"release": released, "now": ROOT}
        found = [
            [in_process(sources[case[0]], __file__, "--iteration", *case[1:]).split() for case in cases]
            for _ in range(rounds)
        ]
    for case, figures in zip(cases, np.array(found, float).min(0), strict=True):
        yield dict(
            zip(("version", "units", "rho", "links", "cores", "ms", "GB"), (*case, *figures), strict=True)
        )


def speed():
    sizes = [(1000, 0.5), (1000, 0.95), (10_000, 0.5), (10_000, 0.95)]
    return timed(
        [("release", 1000, 0.5, "pairs", 1), *(("now", *size, "candidates", 1) for size in sizes)], 2
    )


def threads():
    return timed([("now", 100_000, 0.5, "candidates", cores) for cores in (1, 2)], 1)


def pairs():
    return timed([("now", n, 0.5, "pairs", 1) for n in (1000, 5000)], 1)


def calibration():
    """The graph is drawn from the prior, so links of a stated probability should be present that often."""
    n, p, rng = 10_000, 4 / WIDTH, np.random.default_rng(1)
    near = sw.nearest_neighbors(rng.random((n, 2)), WIDTH).matrix
    truth = near.copy()
    truth.data = 1.0 * (rng.random(truth.nnz) < p)
    truth.eliminate_zeros()
    sim = sw.simulate(W=truth, periods=PERIODS, rho=0.6, random_seed=rng)
    model = sw.sar(sim.formula, sim.data, sw.UnknownW(p=p, candidates=near), **IDS)
    table = sw.edges(sw.sample(model, 500, 150, 1, 1, 1, **QUIET))
    table["present"] = truth[table["unit"].to_numpy(), table["neighbor"].to_numpy()]
    for band, links in table.groupby(np.digitize(table["probability"], [0.05, 0.25, 0.5, 0.75, 0.9])):
        yield {
            "band": band,
            "links": len(links),
            "stated": links["probability"].mean(),
            "present": links["present"].mean(),
        }


def largest():
    """One chain in this process, so that its peak memory is that of the whole run."""
    start = time.perf_counter()
    idata = sw.sample(problem(100_000), 200, 100, 1, 1, 1, **QUIET)
    seconds, table = time.perf_counter() - start, sw.diagnose(idata).table
    minutes = idata.posterior.attrs["sampling_time"] * 2 / 3 / 60
    sw.effects(idata), sw.edges(idata), sw.select_links(idata)
    for name, ess in table["ess"].items():
        yield {
            "quantity": name,
            "ess": ess,
            "ess a minute": ess / minutes,
            "seconds": seconds,
            "GB": peak_gigabytes(),
        }


def counties():
    table, places = county_panel()
    table["state"] = table["state"].replace("11", "24")  # the District of Columbia, alone, joins Maryland
    start, near = time.perf_counter(), sw.nearest_neighbors(places, WIDTH, degrees=True)
    options = {"fixed_effects": "time", "time_groups": "state", "missing": "impute"}
    W = sw.UnknownW(4, min_neighbors=1, candidates=near)  # or empty rows stand in for a state's shocks
    model = sw.sar("change ~ 1", table, W, unit="fips", time="year", **options)
    idata = sw.sample(model, random_seed=1, progressbar=False)
    seconds, report, links = time.perf_counter() - start, sw.diagnose(idata), sw.edges(idata)
    print(report)
    borders = set(county_borders(places.index)[["from", "to"]].itertuples(index=False, name=None))
    border = np.array([pair in borders for pair in zip(links["unit"], links["neighbor"], strict=True)])
    sw.plot_network(idata, places, 0.75).figure.savefig(ROOT / "docs/pictures/counties.png", dpi=130)
    yield {
        "seconds": seconds,
        "agree": report.ok,
        "r_hat": report.table["r_hat"].max(),
        "ess of rho": report.table.loc["rho", "ess"],
        "rho": idata.posterior["rho"].mean().item(),
        "strong links": (strong := links["probability"] > 0.75).sum(),
        "borders among them": border[strong].mean(),
        "borders among candidates": border.mean(),
    }


if __name__ == "__main__":
    hush()
    if sys.argv[1:2] == ["--iteration"]:
        print(iteration(*sys.argv[2:]))
    else:
        for part in sys.argv[1:] or ["largest", "speed", "threads", "pairs", "calibration", "counties"]:
            record(__file__, part, list(globals()[part]()))
