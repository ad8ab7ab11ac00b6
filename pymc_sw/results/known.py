"""Known and candidate matrices, kept in a result so that it can be read without the model."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr
from scipy.sparse import csr_array

from pymc_sw._draws import flat_draws
from pymc_sw._typing import Array
from pymc_sw.distributions.changing import ChangingW
from pymc_sw.distributions.operators import SparseW
from pymc_sw.inputs.labels import find_labels, plain_labels
from pymc_sw.inputs.messages import choices, show
from pymc_sw.logdet.stacked import fingerprint

GROUP, _CHOSEN = "known_weights", "candidate_of_period"


def matrices_of(operator: SparseW) -> Sequence[csr_array]:
    """What ``stored_matrices`` gives back: the candidates, or each period's matrix."""
    return operator.periods if isinstance(operator, ChangingW) else operator.candidates.matrices


def pack_weights(operator: SparseW, units: Any, times: Any = None) -> xr.Dataset:
    """The matrices as one list of entries. Periods with equal matrices point at one ``candidate``."""
    matrices, variables = matrices_of(operator), {}
    coords = {"unit": np.asarray(units)}
    if isinstance(operator, ChangingW):
        numbers: dict[Any, int] = {}
        chosen = np.array([numbers.setdefault(fingerprint(matrix), len(numbers)) for matrix in matrices])
        matrices = [matrices[t] for t in np.unique(chosen, return_index=True)[1]]
        variables = {
            _CHOSEN: ("time", chosen),
            "present": (("time", "unit"), operator.present.astype(np.int8)),
        }
        coords["time"] = plain_labels(range(len(chosen)) if times is None else list(times)).to_numpy()
    parts = [matrix.tocoo() for matrix in matrices]
    entries = {
        "candidate": np.repeat(np.arange(len(parts), dtype=np.int16), [part.nnz for part in parts]),
        "row": np.concatenate([part.row for part in parts]).astype(np.int32),
        "column": np.concatenate([part.col for part in parts]).astype(np.int32),
        "weight": np.concatenate([part.data for part in parts]),
    }
    return xr.Dataset({name: ("entry", values) for name, values in entries.items()} | variables, coords)


def stored_matrices(found: dict[str, xr.Dataset]) -> tuple[list[csr_array], pd.Index]:
    """The candidates, or each period's matrix if W changes, and their units."""
    if GROUP not in found:
        raise ValueError(
            "This result holds no W. Fit a spatial model with sw.sample or sw.fit, which store it."
        )
    stored = found[GROUP]
    which, rows, columns, values = (
        stored[name].to_numpy() for name in ("candidate", "row", "column", "weight")
    )
    chosen = stored[_CHOSEN].to_numpy() if _CHOSEN in stored else np.arange(which.max() + 1)
    n, count = stored.sizes["unit"], int(chosen.max()) + 1
    all_rows = csr_array((values, (which.astype(np.int32) * n + rows, columns)), (count * n, n))
    matrices = [all_rows[index * n : (index + 1) * n] for index in range(count)]
    return [matrices[index] for index in chosen], pd.Index(stored["unit"].to_numpy(), name="unit")


class Periods(NamedTuple):
    """The periods of a W that changes, and which units are ``present`` in each."""

    times: pd.Index
    present: Array

    def choose(self, period: Any) -> Array:
        """A mask of one period, or of all for None."""
        if period is None:
            return np.ones(len(self.times), bool)
        (position,) = find_labels(plain_labels([period]), plain_labels(self.times), name="period=")
        if position < 0:
            raise ValueError(f"There is no period {show(period)}. {choices(period, self.times)}")
        return np.asarray(np.arange(len(self.times)) == position)


def stored_periods(found: dict[str, xr.Dataset]) -> Periods | None:
    """None unless W changes."""
    if _CHOSEN not in (stored := found.get(GROUP, xr.Dataset())):
        return None
    return Periods(stored.indexes["time"], stored["present"].to_numpy().astype(bool))


def shares(posterior: xr.Dataset, count: int) -> Array:
    """(draw, matrix): gamma, or 1 for a known W."""
    if count == 1:
        return np.ones((posterior.sizes["chain"] * posterior.sizes["draw"], 1))
    if "gamma" not in posterior:
        raise ValueError("The shares of the matrices must be in the posterior under the name 'gamma'.")
    return flat_draws(posterior["gamma"])
