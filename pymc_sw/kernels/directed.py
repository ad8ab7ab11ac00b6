"""A scan over every link of a directed graph, row by row."""

from typing import NamedTuple

import numpy as np

from pymc_sw._jit import inplace
from pymc_sw._typing import Array
from pymc_sw.kernels.determinant import Determinant, blocks
from pymc_sw.kernels.graph import Graph, LinkPrior
from pymc_sw.kernels.jacobian import Jacobian, close_row, open_row
from pymc_sw.kernels.lanes import padded
from pymc_sw.kernels.likelihood import Likelihood, total_load
from pymc_sw.kernels.quadratic import Quadratic, commit_row, describe_row, empty_quadratic
from pymc_sw.kernels.residuals import Residuals, residuals_at
from pymc_sw.kernels.row_moves import Row, count_movable, flip_links, swap_link
from pymc_sw.kernels.row_pairs import Pairs, empty_pairs, redraw_pair
from pymc_sw.kernels.stream import Stream
from pymc_sw.kernels.vectors import assign


class Effort(NamedTuple):
    """A row's passes over its flips, and the swaps and moves of pairs that follow each.

    Forests make no moves of pairs.
    """

    passes: int
    swaps: int
    pairs: int


class _Scan(NamedTuple):
    effort: Effort
    loadings: Array
    load_power: float
    pairs: Pairs
    #: Room for a row's count weights, log-odds, returns and moves.
    count_weights: Array
    log_odds: Array
    returns: Array
    ends: Array
    work: Array


def scan_directed(
    graph: Graph, prior: LinkPrior, likelihood: Likelihood, jacobian: Jacobian, effort: Effort, stream: Stream
) -> tuple[int, float]:
    """Update the graph, using up an inverse. Returns the moves and, under that, the change in ``log|A|``."""
    residuals, width = (
        residuals_at(graph, likelihood, isinstance(jacobian, Determinant), stream),
        graph.linked.shape[1],
    )
    quadratic = empty_quadratic(residuals, graph)
    if isinstance(jacobian, Determinant):
        runs, ends = blocks(jacobian, graph), np.empty((0, 0), np.uint8)
    else:
        runs, ends, effort = iter([jacobian.order]), jacobian.ends, effort._replace(pairs=0)
    scan = _Scan(
        effort,
        likelihood.loadings,
        likelihood.load_power,
        pairs=empty_pairs(width if effort.pairs else 0),
        count_weights=np.empty(width + 2),
        log_odds=np.full(padded(width), -np.inf),
        returns=np.zeros(padded(width)),
        ends=ends,
        work=np.empty((2, padded(width))),
    )
    moves, log_det_change = 0, 0.0
    for rows in runs:
        made, change = _scan(rows, graph, prior, residuals, quadratic, jacobian, scan, stream)
        moves, log_det_change = moves + made, log_det_change + change
    return moves, log_det_change


@inplace
def _scan(
    rows: Array,
    graph: Graph,
    prior: LinkPrior,
    residuals: Residuals,
    quadratic: Quadratic,
    jacobian: Jacobian,
    scan: _Scan,
    stream: Stream,
) -> tuple[int, float]:
    rho, effort, width = jacobian.rho, scan.effort, graph.linked.shape[1]
    loadings, count_weights = scan.loadings, scan.count_weights
    load, moves, log_det_change = total_load(graph, loadings), 0, 0.0
    for i in rows:
        load -= loadings[graph.counts[i]] ** 2
        assign(count_weights, 1.0, prior.count_weights[prior.kinds[i]])
        for k in range(count_weights.size if scan.load_power else 0):
            count_weights[k] += scan.load_power * np.log(load + loadings[k] ** 2)
        assign(scan.log_odds[:width], 1.0, prior.log_odds[i])
        describe_row(quadratic, residuals, graph, i, rho)
        open_row(jacobian, graph, i, scan.returns[:width])
        row = Row(
            i,
            graph.shares,
            count_weights,
            scan.log_odds,
            scan.returns,
            rho,
            jacobian.power,
            prior.identified,
            scan.ends,
        )

        changes = 0
        for _ in range(effort.passes):
            changes += flip_links(row, graph, quadratic, scan.work[0], stream)
            for _ in range(min(effort.swaps, count_movable(row, graph))):
                changes += swap_link(row, graph, quadratic, scan.work, stream)
            for _ in range(effort.pairs):
                changes += redraw_pair(row, graph, quadratic, scan.pairs, stream)

        if changes:
            commit_row(quadratic, residuals, graph, i, rho)
            log_det_change += close_row(jacobian, graph, i, stream)
        load += loadings[graph.counts[i]] ** 2
        moves += changes
    return moves, log_det_change
