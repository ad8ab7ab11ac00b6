"""The PyMC distributions: priors over graphs and rho, and the two spatial likelihoods."""

from importlib import import_module

from pymc_sw.distributions.adjacency import Adjacency
from pymc_sw.distributions.beta import FourParameterBeta
from pymc_sw.distributions.candidate_links import CandidateLinks
from pymc_sw.distributions.known import ConvexW, KnownW
from pymc_sw.distributions.regressors import Regressors
from pymc_sw.distributions.spatial import SpatialError, SpatialLag

__all__ = [
    "Adjacency",
    "CandidateLinks",
    "ConvexW",
    "FourParameterBeta",
    "KnownW",
    "Regressors",
    "SpatialError",
    "SpatialLag",
]

# Any model that holds these distributions, built or unpickled, has run this: pm.sample then knows the steps.
import_module("pymc_sw.custom_steps")
