"""tr(P log(I - rho W)) for one matrix W, where P projects on any orthonormal columns Q.

The series has the terms tr(Q'W^k Q). A probe is a sum of columns with random signs, so the traces are exact
if each column has a probe of its own, and otherwise err only by what W^k passes between those that share one.
"""

from collections.abc import Callable

import numpy as np
from scipy.sparse import csr_array

from pymc_sw._typing import Array
from pymc_sw.logdet import chebyshev, methods
from pymc_sw.logdet.factors import Pattern
from pymc_sw.logdet.polynomials import Traces
from pymc_sw.logdet.probes import Probes
from pymc_sw.logdet.series import Series
from pymc_sw.logdet.surface import Surface

_ORDERS = 128
#: The links times the blocks of probes that one set of columns may take, and the most such blocks.
_BUDGET, _MOST_BLOCKS = 500_000, 8


def probes_for(columns: Callable[[Array], Array], overlaps: csr_array, links: int) -> Array:
    """Probes of Q, where ``columns(s)`` is ``Q @ s``. Columns that ``overlaps`` joins are kept apart."""
    rank, blocks = overlaps.shape[0], int(np.clip(_BUDGET // max(links, 1), 1, _MOST_BLOCKS))
    probes = Probes([overlaps], blocks, seed=0)
    signs = np.zeros((rank, min(rank, probes.count)))
    signs[np.arange(rank), probes.colors] = probes.signs
    return columns(signs)


def tabulate_projected(w: csr_array, radius: float, probes: Array) -> Surface:
    """The surface within the default bounds of rho, from the (row, probe) ``probes``."""
    w, traces, current = w / radius, np.empty(_ORDERS + 1), probes
    for k in range(_ORDERS + 1):
        traces[k], current = np.vdot(probes, current), w @ current
    x = chebyshev.nodes(-1.0, 1.0)
    curves = Series(x).log_sum(traces, 2), np.zeros(x.size)
    first = Traces.from_terms(2, {(0,): traces[1], (0, 0): traces[2]})
    return methods.fit_surface(Pattern([w]), [w], first, lambda *_: curves, (radius, -1.0, 1.0))
