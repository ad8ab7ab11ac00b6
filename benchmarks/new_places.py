"""Prices of a random fifth of Lucas County's houses, predicted from fits to the others.

python benchmarks/new_places.py

It writes new_places.csv. If ``Rscript`` and spatialreg are installed, their predictors get the same split and
the same neighbours. Errors are in log prices, and times in CPU seconds.
"""

import shutil
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import pymc_sw as sw

FORMULA = "log_price ~ age + I(age**2) + log_area + log_lot + baths + beds + C(syear)"
NEIGHBORS, DRAWS = 10, 1000

#: Run in the folder that ``spatialreg_rows`` fills. "BP" is the lag model's best predictor given the observed
#: prices. For the error model, "trend" uses none of them.
SPATIALREG = """
suppressMessages(library(spatialreg))
houses <- read.csv("houses.csv", row.names = 1)
weights <- function(file, ids) {
  links <- read.csv(file)
  neighbors <- unname(lapply(split(links$neighbor, links$unit), function(j) sort(as.integer(j))))
  spdep::nb2listw(structure(neighbors, class = "nb", region.id = ids))
}
old <- houses[houses$new == 0, ]
new <- houses[houses$new == 1, ]
among_old <- weights("old.csv", rownames(old))
among_all <- weights("all.csv", rownames(houses))
equation <- log_price ~ age + I(age^2) + log_area + log_lot + baths + beds + factor(syear)
fits <- list(
  sar = lagsarlm(equation, old, among_old, method = "LU", interval = c(0, 0.99)),
  sem = errorsarlm(equation, old, among_old, method = "LU", interval = c(0, 0.99))
)
for (case in list(c("sar", "BP"), c("sem", "trend"))) {
  seconds <- system.time(
    found <- predict(fits[[case[1]]], new, among_all, pred.type = case[2], power = TRUE)
  )
  error <- sqrt(mean((found - new[attr(found, "region.id"), "log_price"])^2))
  cat(paste(case, collapse = " "), error, sum(seconds[1:2]), sep = ",")
  cat("\\n")
}
"""


def neighbors(houses):
    return sw.nearest_neighbors(houses[["x", "y"]], NEIGHBORS)


def scores(family, old, new, everyone):
    weights = [] if family == "linear" else [neighbors(old)]
    model = getattr(sw, family)(FORMULA, old, *weights)
    idata = sw.sample(model, DRAWS, chains=1, cores=1, random_seed=1, progressbar=False)
    start = time.process_time()
    draws = sw.predict(idata, model, new, W=everyone if weights else None, random_seed=1)
    seconds = time.process_time() - start
    actual = new["log_price"].to_xarray().rename(index="unit")
    lower, upper = draws.quantile([0.025, 0.975], ("chain", "draw"))
    return {
        "error": float(np.sqrt(((draws.mean(("chain", "draw")) - actual) ** 2).mean())),
        "seconds": seconds,
        "covered": float(((lower <= actual) & (actual <= upper)).mean()),
        "width": float((upper - lower).mean()),
    }


def spatialreg_rows(old, new):
    probe = ["Rscript", "-e", "library(spatialreg)"]
    if not shutil.which("Rscript") or subprocess.run(probe, capture_output=True).returncode:
        print("R's spatialreg is not installed, so its rows are left out.")
        return {}
    houses = pd.concat([old.assign(new=0), new.assign(new=1)])
    with tempfile.TemporaryDirectory() as folder:
        houses.to_csv(Path(folder, "houses.csv"))
        for name, part in {"old": old, "all": houses}.items():
            w = neighbors(part)
            position, links = 1 + part.index.get_indexer(w.labels), w.matrix.tocoo()
            links = pd.DataFrame({"unit": position[links.row], "neighbor": position[links.col]})
            links.to_csv(Path(folder, f"{name}.csv"), index=False)
        Path(folder, "peer.R").write_text(SPATIALREG)
        output = subprocess.check_output(["Rscript", "peer.R"], cwd=folder, text=True)
    rows = [line.split(",") for line in output.splitlines()]
    return {f"spatialreg {name}": {"error": float(e), "seconds": float(s)} for name, e, s in rows}


def main():
    houses = sw.datasets.lucas_houses()
    houses[["log_price", "log_area", "log_lot"]] = np.log(houses[["price", "TLA", "lotsize"]])
    new = houses.sample(frac=0.2, random_state=0).sort_index()
    old, everyone, rows = houses.drop(new.index), neighbors(houses), {}
    for family in ("linear", "slx", "sar", "sem", "sdm"):
        rows[family] = scores(family, old, new, everyone)
        print(family, rows[family], flush=True)
    table = pd.DataFrame.from_dict(rows | spatialreg_rows(old, new), orient="index").round(4)
    table.to_csv(Path(__file__).with_suffix(".csv"), index_label="predictor")
    print(table.to_string(na_rep=""))


if __name__ == "__main__":
    main()
