"""The PyMC distributions: priors over graphs and rho, and the two spatial likelihoods."""

from pymc_sw.distributions.adjacency import Adjacency
from pymc_sw.distributions.beta import FourParameterBeta
from pymc_sw.distributions.known import ConvexW, KnownW
from pymc_sw.distributions.spatial import SpatialError, SpatialLag

__all__ = ["Adjacency", "ConvexW", "FourParameterBeta", "KnownW", "SpatialError", "SpatialLag"]
