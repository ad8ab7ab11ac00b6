"""tr(P log(I - rho W)), where P projects on the indicators of groups of units.

That is the log-determinant's series with tr(P W^k) in place of tr(W^k), so it is tabulated in the same way.
"""

from collections.abc import Sequence
from itertools import combinations_with_replacement

import numpy as np
from scipy.sparse import csr_array

from pymc_sw._typing import Array
from pymc_sw.logdet import chebyshev, methods
from pymc_sw.logdet.factors import Pattern, permute
from pymc_sw.logdet.polynomials import Traces
from pymc_sw.logdet.probes import Probes
from pymc_sw.logdet.surface import Surface


def tabulate_groups(pattern: Pattern, radius: float, groups: Array) -> Surface:
    """The surface within the default bounds. ``groups`` numbers the units' groups from 0."""
    matrices = [permute(w, pattern.banded_order) / radius for w in pattern.matrices]
    groups = groups[pattern.banded_order]
    # The columns of Z are the groups' indicators at unit length, so P = Z Z'.
    z = csr_array((np.bincount(groups)[groups] ** -0.5, (np.arange(groups.size), groups)))
    probes = Probes([csr_array(z.T @ w @ z) for w in matrices], methods.probe_blocks(matrices), seed=0)
    probes.spread(z)
    source = methods.Probing(chebyshev.nodes(-1.0, 1.0), matrices, probes)
    return methods.fit_surface(pattern, matrices, _exact_traces(matrices, z), source, (radius, -1.0, 1.0))


def _exact_traces(matrices: Sequence[csr_array], z: csr_array) -> Traces:
    """tr(Z'WZ) and tr(Z'W^2 Z) as polynomials in gamma."""
    left, right = [w.T @ z for w in matrices], [w @ z for w in matrices]
    terms: dict[tuple[int, ...], float] = {(a,): z.multiply(wz).sum() for a, wz in enumerate(right)}
    for a, b in combinations_with_replacement(range(len(matrices)), 2):
        terms[a, b] = sum(left[first].multiply(right[second]).sum() for first, second in {(a, b), (b, a)})
    return Traces.from_terms(2, terms)
