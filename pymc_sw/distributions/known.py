"""Weight matrices that the user supplies: one, or several to be combined."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from pytensor.graph.basic import Constant, Variable
from scipy.sparse import csr_array

from pymc_sw.distributions.changing import ChangingW
from pymc_sw.distributions.operators import SparseW
from pymc_sw.inputs import Weights, as_weights, row_standardize, warn_islands
from pymc_sw.inputs.labels import match_labels, plain_labels
from pymc_sw.inputs.matrices import existing_part
from pymc_sw.inputs.messages import check_option
from pymc_sw.inputs.periods import Existence, Roster, align_periods, among_present, as_period_weights
from pymc_sw.logdet import METHODS, Candidates
from pymc_sw.logdet.stacked import fingerprint


@dataclass(frozen=True, eq=False)
class KnownW:
    """A weight matrix that is taken as given.

    >>> sw.sar("CRIME ~ INC", sw.datasets.columbus(), sw.KnownW(sw.datasets.columbus_weights()))
    >>> sw.KnownW({2019: trade_2019, 2020: trade_2020})

    ``w`` is a labelled square DataFrame, a libpysal ``Graph`` or ``W``, a SciPy sparse array, an ndarray, or
    the result of ``read_weights``; passing it bare means the same. A W that changes over time is a dict of
    those, with the periods' labels as its keys. ``logdet`` names the method for ``log|I - rho W|``.
    """

    w: Any = field(repr=False)
    standardize: bool = True
    logdet: str = "auto"

    def __post_init__(self) -> None:
        check_option("logdet", self.logdet, METHODS)
        object.__setattr__(self, "w", as_period_weights(self.w) if self.changes else as_weights(self.w))
        if any(w.distances for w in (self.w.values() if self.changes else [self.w])):
            raise ValueError(
                "W holds distances, so the farthest neighbour would count most. Leave out distances=True, "
                "or pass the matrix as UnknownW(candidates=..., distance=...)."
            )

    @property
    def changes(self) -> bool:
        """Has each period its own matrix?"""
        return isinstance(self.w, Mapping)

    @property
    def labels(self) -> pd.Index | None:
        """The ids of its units, of all periods together; None if it has none."""
        found = [w.labels for w in (self.w.values() if self.changes else [self.w]) if w.labels is not None]
        return found[0].append(found[1:]).unique() if found else None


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
        if changing := [name for name, known in checked.items() if known.changes]:
            raise ValueError(
                f"ConvexW cannot combine matrices that change over time, as {changing[0]!r} does."
            )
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


def period_operator(
    kind: KnownW | None, align: Callable[[Weights, str], csr_array], roster: Roster
) -> SparseW:
    """W in each of the roster's periods, among the units that are present, and then standardised.

    Where nothing changes it is a plain operator. ``kind`` is None for a model without W.
    """
    n, periods = len(roster.units), len(roster.times)
    if kind is None:
        matrices, method = [csr_array((n, n))] * periods, "auto"
    else:
        given = align_periods(kind.w, roster, align) if kind.changes else [align(kind.w, "W")] * periods
        if given[0].shape[0] != n:
            raise ValueError(f"W has {given[0].shape[0]} units, but y has {n}.")
        matrices, method = among_present(given, roster), kind.logdet
        matrices = list(map(row_standardize, matrices)) if kind.standardize else matrices
    everyone = roster.counted.all() and (roster.earlier is None or roster.earlier.all())
    if everyone and len(set(map(fingerprint, matrices))) == 1:
        return SparseW(Candidates(matrices[:1], method))
    return ChangingW(matrices, roster.present, roster.counted, method)


def operator_by_label(kind: KnownW | ConvexW, labels: Any, periods: Any = None) -> SparseW:
    """The operator in the order of ``labels`` and ``periods``, or without them in that of the matrices."""
    if isinstance(kind, KnownW) and kind.changes:
        roster = roster_by_label(kind, labels, periods)
        return period_operator(kind, aligner(roster), roster)
    units = _units(kind, labels)
    return sparse_operator(kind, partial(_in_order, units), units)


def roster_by_label(kind: KnownW, labels: Any, periods: Any, existence: Existence | None = None) -> Roster:
    """For a hand-written model, whose units and periods need not have labels."""
    if periods is None:
        periods = kind.w if kind.changes or existence is None else range(existence.periods)
    return Roster.of(_units(kind, labels), plain_labels(list(periods)), existence)


def check_can_be_absent(kind: Any) -> None:
    """Refuse every W that is estimated."""
    tensor = isinstance(kind, Variable) and not isinstance(kind, Constant)
    if tensor or type(kind).__name__ in ("ConvexW", "UnknownW", "UnrestrictedW"):
        name = "a tensor W" if tensor else type(kind).__name__
        way_out = "Use KnownW" + ", or missing='impute' if the units exist unobserved" * (
            name != "UnrestrictedW"
        )
        raise ValueError(
            f"missing='absent' cannot be combined with {name}: it standardises a known W over the units of "
            f"each period. {way_out}."
        )


def _units(kind: KnownW | ConvexW, labels: Any) -> pd.Index:
    if labels is not None:
        return plain_labels(pd.Index(labels))
    parts = [kind] if isinstance(kind, KnownW) else list(kind.matrices.values())
    given = [w for known in parts for w in (known.w.values() if known.changes else [known.w])]
    if len({weights.labels is None for weights in given}) > 1:
        raise ValueError(
            "Some matrices have labels and some have none, so they cannot be aligned. Label all."
        )
    return pd.RangeIndex(given[0].matrix.shape[0]) if parts[0].labels is None else parts[0].labels


def aligner(roster: Roster) -> Callable[[Weights, str], csr_array]:
    """What puts a hand-written model's matrix in the roster's order."""

    def align(weights: Weights, name: str) -> csr_array:
        return _in_order(
            roster.units, existing_part(weights, roster.units, name) if roster.absent else weights, name
        )

    return align


def _in_order(units: pd.Index, weights: Weights, name: str) -> csr_array:
    """A matrix without labels is taken to be in the order of ``units``."""
    if weights.labels is None:
        return weights.matrix
    order = np.argsort(match_labels(weights.labels, units, name=name))
    return weights.matrix[order][:, order]
