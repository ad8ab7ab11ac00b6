"""What ``sw.check`` finds on four real panels, and what its options then change.

    PYMC_SW_DATA=folder python -m benchmarks.real_panels [incomes] [covid] [regions] [england] [--sweeps 8]

The last tenth of the periods is held out. Without ``--sweeps``, ``sw.sample`` chooses its effort, which takes
several times as long. The folder holds the three data sets that the project may not ship.
"""

import argparse
import logging
import os
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np
import pandas as pd

import pymc_sw as sw
from benchmarks.held_out import forecast_scores
from benchmarks.links_mixing import COVID, REGIONS


class Panel(NamedTuple):
    table: pd.DataFrame
    formula: str
    unit: str
    time: str
    W: sw.UnknownW


def shared(name):
    return pd.read_csv(Path(os.environ["PYMC_SW_DATA"], name))


def incomes():
    W = sw.UnknownW(5, min_neighbors=1)
    return Panel(sw.datasets.us_income(), "growth ~ log_income_lag", "state", "year", W)


def covid():
    table = shared("covid.csv").eval("change = infections_pc - infections_pc_lag")
    return Panel(table, "change ~" + COVID.partition("~")[2], "ISO3", "date", sw.UnknownW(7))


def regions():
    return Panel(shared("nuts1growth.csv"), REGIONS, "NUTS1", "year", sw.UnknownW(7))


def england():
    table = shared("england_covid.csv")
    return Panel(
        table.assign(log_cases=np.log1p(table["cases"])), "log_cases ~ 1", "region", "date", sw.UnknownW(5)
    )


def study(panel, effort):
    """Fit, check, and add the options that the check names, until it names no more."""
    times = np.sort(panel.table[panel.time].unique())
    early = panel.table[panel.time] < times[-round(len(times) / 10)]
    ids = {"unit": panel.unit, "time": panel.time, "fixed_effects": "both"}
    y = panel.formula.split()[0]
    options, first = {}, None
    while True:
        model = sw.sar(panel.formula, panel.table[early], panel.W, **ids, **options)
        idata = sw.sample(model, random_seed=1, progressbar=False, **effort)
        chains, report, selected = sw.diagnose(idata), sw.check(idata, model), sw.select_links(idata)
        first = selected if first is None else first
        names = [name for name in ("rho", "phi", "nu", "factor_share") if name in idata.posterior]
        scores = forecast_scores(idata, model, panel.table[~early], panel.unit, panel.time, y).mean()
        print(f"\nOptions: {options}")
        print(
            ", ".join(f"{k} {idata.posterior[k].mean():.3f} ({idata.posterior[k].std():.3f})" for k in names)
        )
        print(
            f"{selected.sum(axis=None)} links at 5%, {(selected & first).sum(axis=None)} of the plain fit's"
        )
        print(f"largest R-hat {chains.table['r_hat'].max():.2f}, link gap {chains.link_gap:.2f}")
        print(f"held out: {scores.map('{:.4g}'.format).to_dict()}\n{report}", flush=True)
        if report.options.items() <= options.items():
            return
        options |= report.options


if __name__ == "__main__":
    panels = {function.__name__: function for function in (incomes, covid, regions, england)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("panels", nargs="*", default=list(panels))
    parser.add_argument("--sweeps", type=int)
    arguments = parser.parse_args()
    logging.getLogger("pymc").setLevel(logging.ERROR)
    warnings.simplefilter("ignore")
    fixed = {"draws": 500, "tune": 500, "temperatures": 1, "sweeps": arguments.sweeps}
    for name in arguments.panels:
        print(f"\n== {name}")
        study(panels[name](), fixed if arguments.sweeps else {})
