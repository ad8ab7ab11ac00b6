"""Missing values as a variable of the model, and how they complete the response."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import pytensor.tensor as pt
from pymc.logprob.abstract import _logprob
from pytensor.graph.basic import Variable
from pytensor.tensor.random.op import RandomVariable
from scipy.sparse.linalg import spsolve_triangular

from pymc_sw._compat import build_dist, register_support_point
from pymc_sw._typing import Array, Tensor
from pymc_sw.distributions.declaring import declare
from pymc_sw.distributions.ops import call
from pymc_sw.inputs.gaps import Gaps, response_gaps


class GapsRV(RandomVariable):
    """Gaussian as its ``Gaps`` say, or flat. A flat entry is drawn as its guess, for the prior predictive."""

    __props__ = (*RandomVariable.__props__, "gaps")
    name, signature, dtype = "spatial_gaps", "(m)->(m)", "float64"
    _print_name = ("Missing", "\\operatorname{Missing}")

    def __init__(self, gaps: Gaps, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.gaps = gaps

    def rng_fn(self, rng: np.random.Generator, mean: Array, size: Any) -> Array:
        shape = mean.shape if size is None else (*size, len(self.gaps))
        noise = rng.standard_normal(shape).reshape(-1, len(self.gaps)) * ~self.gaps.flat
        return mean + spsolve_triangular(self.gaps.root.tocsr(), noise.T, lower=False).T.reshape(shape)


@register_support_point(GapsRV)
def _start(op: GapsRV, rv: Tensor, rng: Any, size: Any, mean: Tensor) -> Tensor:
    return pt.zeros_like(rv) + mean


@_logprob.register(GapsRV)
def _logp(op: GapsRV, values: Sequence[Tensor], rng: Any, size: Any, mean: Tensor, **_: Any) -> Tensor:
    return log_density(op.gaps, values[0], ~op.gaps.flat)


def log_density(gaps: Gaps, values: Tensor, entries: Array) -> Tensor:
    """Of the Gaussian model, for the ``entries`` that are marked."""
    root = gaps.root
    terms = (values - gaps.mean)[..., root.col] * root.data
    scores = pt.inc_subtensor(pt.zeros_like(values, dtype="float64")[..., root.row], terms)
    return pt.sum((np.log(root.diagonal() / np.sqrt(2 * np.pi)) - scores**2 / 2) * entries, -1)


def declare_gaps(name: str, gaps: Gaps, dim: str, labels: pd.DataFrame, prior: Any = None) -> Tensor:
    """Add the variable. ``labels`` has a row for each entry, whose values name it along ``dim``."""
    model = pm.modelcontext(None)
    model.add_coord(dim, [", ".join(row) for row in labels.astype(str).itertuples(index=False)])
    for axis, values in labels.items():  # a result gets these as further coords of the dim
        model.add_coord(f"{dim}_{axis}", values.tolist())
    return declare(name, build_dist(GapsRV(gaps), [gaps.mean]) if prior is None else prior, dim)


@dataclass(frozen=True, eq=False)
class Window:
    """The gaps of a response that fall within a run of periods."""

    gaps: Gaps
    first: int
    #: (period, unit), or (unit,) for one period.
    shape: tuple[int, ...]
    broadcasting = ("filled",)

    @cached_property
    def _entries(self) -> slice:
        periods = self.shape[0] if len(self.shape) > 1 else 1
        return slice(*np.searchsorted(self.gaps.periods, [self.first, self.first + periods]).tolist())

    @cached_property
    def cells(self) -> Array:
        """Their positions in the flat array."""
        return ((self.gaps.periods - self.first) * self.shape[-1] + self.gaps.units)[self._entries]

    def fill(self, known: Any, values: Any) -> Any:
        """``known`` with ``values`` in its gaps. Draws of (draw, 1, entry) give (draw, period, unit)."""
        if not len(self.cells):
            return known
        if isinstance(values, Variable):
            return call(self, "filled", known, values, shape=self.shape)
        return self.filled(known, values[:, 0] if values.ndim > 2 and len(self.shape) > 1 else values)

    def filled(self, known: Array, values: Array) -> Array:
        draws = values.shape[:-1]
        complete = np.empty((*draws, *self.shape))
        complete[...] = known
        complete.reshape(*draws, -1)[..., self.cells] = values[..., self._entries]
        return complete

    def filled_pullback(self, cotangent: Tensor, known: Tensor, values: Tensor) -> list[Tensor]:
        flat = cotangent.ravel()
        return [
            pt.set_subtensor(flat[self.cells], 0.0).reshape(known.shape),
            pt.set_subtensor(pt.zeros_like(values)[self._entries], flat[self.cells]),
        ]


def declare_response_gaps(
    name: str, y: Array, initial: Array, axes: Sequence[Any], prior: Any = None
) -> dict[str, Any]:
    """Add the variable for a response's NaN. Returns the likelihood's arguments for it, if there are any.

    ``initial`` holds the (period, unit) values before y. ``axes`` are the labels of the periods, those
    included, and of the units; either may be None.
    """
    whole = np.vstack([initial, y])
    if not np.isnan(whole).any():
        return {}
    gaps, (times, units) = response_gaps(whole, len(initial)), axes
    labels = {"unit": labels_at(units, gaps.units)}
    if y.ndim > 1:
        labels["time"] = gaps.periods if times is None else labels_at(times, gaps.periods + len(initial))
    dim = "cell" if name == "y" else f"{name}_cell"
    return {
        "gaps": gaps,
        "y_missing": declare_gaps(f"{name}_missing", gaps, dim, pd.DataFrame(labels), prior),
    }


def labels_at(labels: Any, positions: Array) -> Any:
    return positions if labels is None else pd.Index(labels, tupleize_cols=False)[positions]


class ResponseGaps:
    """Where the entries of ``y_missing`` belong: in y, and in its periods that the equations look back to."""

    def __init__(self, gaps: Gaps, shape: tuple[int, ...], time_lag: int) -> None:
        self.model = gaps
        self.y = Window(gaps, 0, shape)
        self.initial_y = Window(gaps, -1, shape[-1:])
        self.lagged_y = Window(gaps, -time_lag, shape)
