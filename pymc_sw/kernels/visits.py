"""Whole updates of small Gaussian models in one call: the links, rho, the slopes and the errors' precision.

With a few dozen units, calling each kernel from Python takes twice as long as running it. This calls the
same kernels in the order of the blocks.
"""

from typing import NamedTuple

import numpy as np

from pymc_sw._jit import inplace, leaf, routine
from pymc_sw._typing import Array
from pymc_sw.kernels.determinant import Determinant, factorize_small
from pymc_sw.kernels.directed import Load, Room, scan_rows
from pymc_sw.kernels.graph import Graph, LinkPrior
from pymc_sw.kernels.grid import draw_position
from pymc_sw.kernels.likelihood import Likelihood, Parameters, SlopePrior, with_parameters
from pymc_sw.kernels.pencil import Pencil, PencilRoom, draw_slopes, error_fit, expand, fill_columns, marginals
from pymc_sw.kernels.quadratic import start_quadratic
from pymc_sw.kernels.residuals import Residuals, at_precision, fill_residuals
from pymc_sw.kernels.rewire import RewiringRoom, rewire_in
from pymc_sw.kernels.rho import RhoGrid, rho_gain, rho_proposal
from pymc_sw.kernels.stream import Stream, accepted, below, uniform
from pymc_sw.kernels.vectors import add


class Replicas(NamedTuple):
    """Each array has the replica on its first axis."""

    linked: Array
    chosen: Array
    counts: Array
    coefs: Array
    precision: Array
    #: A lattice of rho through its value, the log prior on it, and the current position.
    rhos: Array
    log_prior: Array
    position: Array
    #: The ``fit`` of ``likelihood.py``, up to a constant.
    fit: Array


class Visits(NamedTuple):
    """An entry for each update."""

    replica: Array
    inverse_temperature: Array
    rewirings: Array
    #: Of the new rho with the old one.
    correlation: Array
    #: A standard Gamma draw with the shape of the precision's conditional.
    gamma: Array
    #: Written: how many links moved.
    moves: Array


class Setting(NamedTuple):
    """What all updates share. The graph and the likelihood are those of any one replica."""

    graph: Graph
    prior: LinkPrior
    likelihood: Likelihood
    affinity: Array
    #: How many points of a lattice an update looks at.
    window: int
    free_cells: float
    #: Of the precision's Gamma prior.
    rate: float


class Rooms(NamedTuple):
    determinant: Determinant
    rewiring: RewiringRoom
    residuals: Residuals
    scan: Room
    rows: Array
    pencil: PencilRoom
    gram: Array


@inplace
def visit(replicas: Replicas, visits: Visits, setting: Setting, rooms: Rooms, stream: Stream) -> bool:
    """Make the updates. Returns False as soon as the slopes have no proper conditional."""
    model, any_graph, pencil = setting.likelihood, setting.graph, rooms.pencil.pencil
    for turn in range(visits.replica.size):
        r, b = visits.replica[turn], visits.inverse_temperature[turn]
        links = replicas.linked[r], replicas.chosen[r], replicas.counts[r]
        graph = Graph(any_graph.candidates, *links, any_graph.shares, any_graph.standardize)
        given = Parameters(
            replicas.coefs[r], replicas.rhos[r, replicas.position[r]], replicas.precision[r], b
        )
        likelihood = with_parameters(model, graph, given)
        visits.moves[turn], log_det = _update_links(
            graph, likelihood, visits.rewirings[turn], setting, rooms, stream
        )

        _fill_pencil(rooms.pencil, rooms.gram, graph, model)
        first = replicas.position[r] - below(setting.window, stream)
        start, stop = max(first, 0), first + setting.window
        grid = RhoGrid(
            replicas.rhos[r, start:stop],
            replicas.log_prior[r, start:stop],
            likelihood.jacobian_power,
            visits.correlation[turn],
        )
        current = _Point(replicas.position[r] - start, log_det)
        new = _draw_rho(
            grid, current, graph, pencil, given, model.slope_prior, rooms.determinant.columns, stream
        )
        replicas.position[r], rho = start + new.position, grid.rhos[new.position]

        error = draw_slopes(pencil, rho, likelihood.precision, model.slope_prior, given.coefs, stream)
        if np.isnan(error):
            return False
        replicas.precision[r] = visits.gamma[turn] / (setting.rate + b * error / 2)
        replicas.fit[r] = error_fit(pencil, rho, replicas.precision[r], error, setting.free_cells)
        replicas.fit[r] += model.regression.power * new.log_det
    return True


@leaf
def _update_links(
    graph: Graph, likelihood: Likelihood, rewirings: int, setting: Setting, rooms: Rooms, stream: Stream
) -> tuple[int, float]:
    """Returns the moves, and the new ``log|A|``."""
    columns, _, _, _, changed, work = rooms.determinant
    log_det, moves = factorize_small(columns, graph, likelihood.rho, True), 0
    inverse = Determinant(columns, likelihood.rho, likelihood.jacobian_power, len(columns), changed, work)
    if rewirings:
        moves, change = rewire_in(
            rooms.rewiring, graph, setting.prior, likelihood, inverse, setting.affinity, rewirings, stream
        )
        log_det += change
    residuals, load = (
        at_precision(rooms.residuals, likelihood.precision),
        Load(likelihood.loadings, likelihood.load_power),
    )
    fill_residuals(residuals, graph, likelihood, stream)
    start_quadratic(rooms.scan.quadratic, residuals, graph)
    flips, change = scan_rows(rooms.rows, graph, setting.prior, load, residuals, inverse, rooms.scan, stream)
    return moves + flips, log_det + change


@leaf
def _fill_pencil(room: PencilRoom, gram: Array, graph: Graph, model: Likelihood) -> None:
    fill_columns(room, graph, model.regression, model.metric)
    for c in range(len(gram)):
        for d in range(c + 1):
            first, second, total = room.columns[c], room.weighted[d], 0.0
            for cell in range(first.size):
                total += first.flat[cell] * second.flat[cell]
            gram[c, d] = gram[d, c] = total
    expand(room.pencil, gram, room.totals)


class _Point(NamedTuple):
    position: int
    log_det: float


@routine
def _draw_rho(
    prior: RhoGrid,
    current: _Point,
    graph: Graph,
    pencil: Pencil,
    given: Parameters,
    slope_prior: SlopePrior,
    work: Array,
    stream: Stream,
) -> _Point:
    logp = marginals(pencil, prior.rhos, given.precision, given.inverse_temperature, slope_prior)
    add(logp, 1.0, prior.logp)
    grid = RhoGrid(prior.rhos, logp, prior.power, prior.correlation)
    forward = rho_proposal(grid, graph, current.position, current.log_det)
    proposed, _, _ = draw_position(forward, uniform(stream))
    if proposed == current.position:
        return current
    log_det = factorize_small(work, graph, grid.rhos[proposed], False)
    gain = rho_gain(grid, graph, forward, (current.position, proposed), (current.log_det, log_det))
    return _Point(proposed, log_det) if accepted(gain, stream) else current
