"""Spatial econometric models for PyMC in which the weight matrix is estimated."""

from pymc_sw import datasets, unrestricted
from pymc_sw._version import __version__
from pymc_sw.averaging import average_models, log_marginal
from pymc_sw.custom_steps import (
    BinaryGibbs,
    BlockMetropolis,
    ConjugateGibbs,
    GriddyGibbs,
    ReplicaExchange,
    TunedMetropolis,
)
from pymc_sw.distributions import Adjacency, ConvexW, FourParameterBeta, KnownW, SpatialError, SpatialLag
from pymc_sw.inputs import Weights, from_estimatew, nearest_neighbors, read_weights
from pymc_sw.models.families import linear, sar, sdem, sdm, sem, slx
from pymc_sw.models.similarity import similarity
from pymc_sw.models.system import sar_system
from pymc_sw.models.two_stage import first_stage_model
from pymc_sw.models.unknown import UnknownW
from pymc_sw.models.unrestricted_w import UnrestrictedW
from pymc_sw.plots.convex import plot_gamma, plot_models
from pymc_sw.plots.links import plot_links
from pymc_sw.plots.network import plot_network
from pymc_sw.plots.summaries import plot_chains, plot_effects
from pymc_sw.plots.unrestricted import plot_lambda, plot_responses, plot_spillovers
from pymc_sw.predictive.moran import moran
from pymc_sw.predictive.pointwise import log_likelihood
from pymc_sw.predictive.predict import predict
from pymc_sw.results.average import ModelAverage
from pymc_sw.results.diagnosis import Diagnosis, diagnose
from pymc_sw.results.effects import effects
from pymc_sw.results.links import links, select_links, to_libpysal, weights
from pymc_sw.results.shock import shock
from pymc_sw.sampling.mcmc import sample, steps
from pymc_sw.sampling.variational import fit
from pymc_sw.simulation.families import Simulation, simulate
from pymc_sw.studies.replication import replicate
from pymc_sw.studies.windows import rolling

__all__ = [
    "Adjacency",
    "BinaryGibbs",
    "BlockMetropolis",
    "ConjugateGibbs",
    "ConvexW",
    "Diagnosis",
    "FourParameterBeta",
    "GriddyGibbs",
    "KnownW",
    "ModelAverage",
    "ReplicaExchange",
    "Simulation",
    "SpatialError",
    "SpatialLag",
    "TunedMetropolis",
    "UnknownW",
    "UnrestrictedW",
    "Weights",
    "__version__",
    "average_models",
    "datasets",
    "diagnose",
    "effects",
    "first_stage_model",
    "fit",
    "from_estimatew",
    "linear",
    "links",
    "log_likelihood",
    "log_marginal",
    "moran",
    "nearest_neighbors",
    "plot_chains",
    "plot_effects",
    "plot_gamma",
    "plot_lambda",
    "plot_links",
    "plot_models",
    "plot_network",
    "plot_responses",
    "plot_spillovers",
    "predict",
    "read_weights",
    "replicate",
    "rolling",
    "sample",
    "sar",
    "sar_system",
    "sdem",
    "sdm",
    "select_links",
    "sem",
    "shock",
    "similarity",
    "simulate",
    "slx",
    "steps",
    "to_libpysal",
    "unrestricted",
    "weights",
]


def __dir__() -> list[str]:
    """Completion offers the public names, not the folders that they live in."""
    return __all__
