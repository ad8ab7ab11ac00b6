"""Weight matrices that the user supplies: one, or several to be combined."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pymc_sw.distributions.operators import SparseW
from pymc_sw.inputs import Weights, as_weights, row_standardize, warn_islands
from pymc_sw.inputs.labels import match_labels, plain_labels
from pymc_sw.inputs.messages import check_option
from pymc_sw.logdet import METHODS, Candidates


@dataclass(frozen=True, eq=False)
class KnownW:
    """A weight matrix that is taken as given.

    >>> sw.sar("CRIME ~ INC", sw.datasets.columbus(), sw.KnownW(sw.datasets.columbus_weights()))

    ``w`` is a labelled square DataFrame, a libpysal ``Graph`` or ``W``, a SciPy sparse array, an ndarray, or
    the result of ``read_weights``; passing it bare means the same. ``logdet`` names the method for
    ``log|I - rho W|``.
    """

    w: Any = field(repr=False)
    standardize: bool = True
    logdet: str = "auto"

    def __post_init__(self) -> None:
        check_option("logdet", self.logdet, METHODS)
        object.__setattr__(self, "w", as_weights(self.w))

    @property
    def labels(self) -> pd.Index | None:
        """The ids of its units."""
        return self.w.labels


@dataclass(frozen=True, eq=False)
class ConvexW:
    """``W = sum_l gamma[l] * W_l``, with ``gamma`` estimated on the simplex.

    >>> sw.ConvexW({"beds": w_beds, "baths": w_baths, "age": w_age})

    Each matrix is anything that ``KnownW`` takes, or a ``KnownW``, which then decides its own
    standardisation. ``logdet`` names the method for ``log|I - rho W|``.
    """

    matrices: Mapping[str, Any] = field(repr=False)
    standardize: bool = True
    logdet: str = "auto"

    def __post_init__(self) -> None:
        check_option("logdet", self.logdet, METHODS)
        if not isinstance(self.matrices, Mapping) or len(self.matrices) < 2:
            raise ValueError("ConvexW takes a dict of two or more named matrices; for one, use KnownW.")
        checked = {
            str(name): w
            if isinstance(w, KnownW)
            else KnownW(as_weights(w, name=f"matrix {name!r}"), self.standardize)
            for name, w in self.matrices.items()
        }
        if len(checked) < len(self.matrices):
            raise ValueError(f"The matrices need distinct names, but they are {list(self.matrices)}.")
        object.__setattr__(self, "matrices", checked)

    @property
    def labels(self) -> pd.Index | None:
        """The ids of the first matrix's units."""
        return next(iter(self.matrices.values())).labels


def sparse_operator(
    kind: KnownW | ConvexW, align: Callable[[Weights, str], csr_array], units: Any
) -> SparseW:
    """Put each matrix in the order of ``units`` with ``align``, and standardise it."""
    named = (
        {"W": kind} if isinstance(kind, KnownW) else {f"matrix {k!r}": w for k, w in kind.matrices.items()}
    )
    matrices = {name: align(known.w, name) for name, known in named.items()}
    for name, matrix in matrices.items():
        if not matrix.nnz:
            raise ValueError(f"{name} has no links. Check how it was built, or use sw.linear.")
    warn_islands(matrices, units)
    ready = [
        row_standardize(matrices[name]) if known.standardize else matrices[name]
        for name, known in named.items()
    ]
    return SparseW(Candidates(ready, kind.logdet), tuple(getattr(kind, "matrices", named)))


def operator_by_label(kind: KnownW | ConvexW, labels: Any) -> SparseW:
    """The operator in the order of ``labels``, or without them in that of the first matrix."""
    given = [kind.w] if isinstance(kind, KnownW) else [known.w for known in kind.matrices.values()]
    if labels is None and len({weights.labels is None for weights in given}) > 1:
        raise ValueError(
            "Some matrices have labels and some have none, so they cannot be aligned. Label all."
        )
    units = given[0].labels if labels is None else plain_labels(pd.Index(labels))
    units = pd.RangeIndex(given[0].matrix.shape[0]) if units is None else units

    def align(weights: Weights, name: str) -> csr_array:
        if weights.labels is None:
            return weights.matrix
        order = np.argsort(match_labels(weights.labels, units, name=name))
        return weights.matrix[order][:, order]

    return sparse_operator(kind, align, units)
