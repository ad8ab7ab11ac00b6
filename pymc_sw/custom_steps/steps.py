"""The steps for plain chains. Each is a name for some of the blocks."""

from typing import Any, ClassVar

import numpy as np
from pymc.step_methods.compound import Competence

from pymc_sw._typing import Tensor
from pymc_sw.custom_steps.base import SpatialStep
from pymc_sw.custom_steps.ladder import Population
from pymc_sw.custom_steps.naming import LINK_STATS
from pymc_sw.distributions.adjacency import AdjacencyRV


class ConjugateGibbs(SpatialStep):
    """Draws Gaussian slopes as one block, and then the error variances, from their full conditionals.

    >>> pm.sample(step=sw.ConjugateGibbs([beta, sigma2]))

    Slopes are Normal, MvNormal or Flat variables that enter ``mu`` and ``lagged_mu`` linearly. A variance is
    InverseGamma, or its reciprocal Gamma, and is a factor of ``sigma ** 2`` for all errors or for each unit,
    group or cell. Their parameters may be other variables of the model.

    It also takes the likelihood's Normal or flat effects, factors and loadings, the scales of those, the
    parameters that pool a vector of variances, nu, and missing responses and regressors.
    """

    name = "conjugate_gibbs"
    needs = (
        "a Normal, MvNormal or Flat variable that enters the mean of a spatial likelihood linearly, or an "
        "InverseGamma error variance, on which no potential or other variable depends; or nu, or a Normal "
        "variable that is the likelihood's factors, loadings or random_effect"
    )


class BinaryGibbs(SpatialStep):
    """Updates an ``Adjacency``: a Gibbs scan over every link, with swaps, reversals and exchanges.

    >>> pm.sample(step=sw.BinaryGibbs([omega]))

    The moves integrate out the slopes that have Gaussian priors, so the step also redraws those;
    ``collapse=False`` holds them instead. If the graph enters the model anywhere but as the W of its one
    spatial likelihood, in a potential say, each proposal evaluates the model's logp, which is far slower.
    """

    name = "binary_gibbs"
    needs = "an Adjacency variable that holds one graph"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = LINK_STATS

    def __init__(self, vars: Any = None, *, collapse: bool = True, **kwargs: Any) -> None:
        self.collapse = collapse
        super().__init__(vars, **kwargs)

    @classmethod
    def competence(cls, var: Tensor, has_grad: bool = False) -> Competence:
        return Competence.IDEAL if isinstance(var.owner.op, AdjacencyRV) else Competence.INCOMPATIBLE


class BlockMetropolis(SpatialStep):
    """Updates all shares ``gamma`` at once, with Gaussian slopes integrated out and then redrawn.

    >>> pm.sample(step=sw.BlockMetropolis([gamma]))

    Under flat slopes an inverse Gamma error variance is integrated out too. Proposals are random walks in
    the log-ratios of the shares, with a covariance learned during tuning only. Between them, two shares
    split their sum afresh, which takes a share away from zero in one move.
    """

    name = "block_metropolis"
    needs = "the one variable behind the gamma of a spatial likelihood with a ConvexW"
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"gamma_acceptance": (np.float64, [])}


class GriddyGibbs(SpatialStep):
    """Draws rho from its conditional on a grid that moves, so that draws are continuous and exact.

    >>> pm.sample(step=sw.GriddyGibbs([rho]))

    Each iteration lays an even grid through the current value, with a random spacing and offset, scaled
    during tuning to the conditional's width. Any prior and potential is evaluated on it from the model's
    graph. For an unknown W the grid uses an approximate ``log|A|``, which a Metropolis test corrects. The
    slopes that have Gaussian priors are integrated out, and then redrawn. It also takes the phi and eta of a
    dynamic model, which it moves together with rho.
    """

    name = "griddy_gibbs"
    needs = (
        "the one scalar behind the rho, phi or eta of a spatial likelihood whose W is given or an Adjacency"
    )
    stats_dtypes_shapes: ClassVar[dict[str, Any]] = {"rho_moved": (np.bool_, [])}

    def advance(self, population: Population) -> dict[str, Any]:
        return {"rho_moved": False} | super().advance(population)


class TunedMetropolis(SpatialStep):
    """A random-walk alternative to ``GriddyGibbs``, tuned towards accepting 44% of its proposals.

    >>> sw.sample(model, step=sw.TunedMetropolis([model["rho"]], model=model))
    """

    name = "tuned_metropolis"
    needs = "the one scalar behind the rho of a spatial likelihood whose W is given or an Adjacency"
    stats_dtypes_shapes = GriddyGibbs.stats_dtypes_shapes

    @classmethod
    def competence(cls, var: Tensor, has_grad: bool = False) -> Competence:
        return Competence.INCOMPATIBLE


#: The steps that ``pm.sample`` picks by itself.
AUTOMATIC = (ConjugateGibbs, BinaryGibbs, BlockMetropolis, GriddyGibbs)


class SpatialGibbs(SpatialStep):
    """All of those in one step, whose blocks then share their work. ``sample`` uses it."""

    name = "spatial_gibbs"
    needs = "a variable that one of the library's steps takes"
    includes = (*(step.name for step in AUTOMATIC), "link_model")

    def __init__(self, vars: Any = None, **kwargs: Any) -> None:
        super().__init__(vars, **kwargs)
        reporting = {block.step for block in self.blocks if block.statistic}
        running = [step for step in AUTOMATIC if step.name in reporting]
        self.stats_dtypes_shapes = {k: v for step in running for k, v in step.stats_dtypes_shapes.items()}
        if any(block.step == "link_model" for block in self.blocks):  # what NUTS would report in its place
            self.stats_dtypes_shapes["diverging"] = (np.bool_, [])
            self._description["diverging"] = False
        self.stats_dtypes = [{name: dtype for name, (dtype, _) in self.stats_dtypes_shapes.items()}]
