"""A draw of rho on a grid, given a graph whose exact ``log|A|`` costs a factorisation at each point.

The proposal uses a stand-in that is exact at the current point, and a Metropolis test corrects it.
"""

from typing import NamedTuple

from pymc_sw._jit import kernel
from pymc_sw._typing import Array
from pymc_sw.kernels.determinant import approximate_log_det
from pymc_sw.kernels.graph import Graph
from pymc_sw.kernels.grid import overshooting
from pymc_sw.kernels.vectors import add, assign


class RhoGrid(NamedTuple):
    rhos: Array
    #: The log target without the Jacobian, and the power of that.
    logp: Array
    power: float
    #: Of the proposal with the current point.
    correlation: float


@kernel
def rho_proposal(grid: RhoGrid, graph: Graph, current: int, log_det: float) -> Array:
    """The log probabilities of a move from the ``current`` point, where ``log|A|`` is known."""
    stand_in = approximate_log_det(graph, grid.rhos, grid.rhos[current], log_det)
    assign(stand_in, grid.power, stand_in)
    add(stand_in, 1.0, grid.logp)
    return overshooting(stand_in, current, grid.correlation)


@kernel
def rho_gain(
    grid: RhoGrid, graph: Graph, forward: Array, points: tuple[int, int], log_dets: tuple[float, float]
) -> float:
    """The log Metropolis-Hastings ratio of the move from the first point to the second."""
    (current, proposed), (before, after) = points, log_dets
    hastings = rho_proposal(grid, graph, proposed, after)[current] - forward[proposed]
    return grid.logp[proposed] - grid.logp[current] + grid.power * (after - before) + hastings
