"""From a builder's kind of W to its operator over a panel."""

from typing import Any

import numpy as np
from scipy.sparse import csr_array

from pymc_sw._typing import FixedEffects
from pymc_sw.distributions import ConvexW, KnownW
from pymc_sw.distributions.known import period_operator, sparse_operator
from pymc_sw.distributions.operators import DenseW, Operator, SparseW
from pymc_sw.inputs import Panel, Weights, align_weights
from pymc_sw.inputs.periods import Existence, Roster, check_equations
from pymc_sw.logdet import Candidates
from pymc_sw.models.unknown import UnknownW


def operator_for(kind: Any, panel: Panel, error: bool, flat_effects: FixedEffects) -> tuple[Operator, Panel]:
    """The operator, and the panel that it is for: a cross-section loses its absent units."""
    changes = isinstance(kind, KnownW) and kind.changes
    if changes and not panel.is_panel:
        raise ValueError("A W for each period needs a panel. Pass time=, or give KnownW one matrix.")
    kept = np.flatnonzero(panel.present[0] | panel.is_panel)

    def align(weights: Weights, name: str) -> csr_array:
        matrix = align_weights(weights, panel, name=name)
        return matrix if len(kept) == len(panel.units) else matrix[kept][:, kept]

    if changes or (panel.is_panel and not panel.present.all()):
        times = panel.times[panel.lag :]
        existence = Existence(panel.present, len(times), panel.dynamic, error)
        roster = Roster.of(panel.units, times, existence if panel.missing == "absent" else None)
        check_equations(roster, flat_effects, panel.groups)
        return period_operator(kind, align, roster), panel
    fitted = panel.without_absent()
    n = len(fitted.units)
    if kind is None:
        return SparseW(Candidates([csr_array((n, n))])), fitted
    if isinstance(kind, UnknownW):
        return DenseW(kind.standardize), fitted
    assert isinstance(kind, KnownW | ConvexW)
    return sparse_operator(kind, align, fitted.units), fitted
