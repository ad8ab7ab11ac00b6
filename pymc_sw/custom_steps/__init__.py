"""The step methods: thin adapters between a model's graph and the kernels."""

from pymc_sw._compat import register_step
from pymc_sw.custom_steps.binary_gibbs import BinaryGibbs
from pymc_sw.custom_steps.block_metropolis import BlockMetropolis
from pymc_sw.custom_steps.conjugate_gibbs import ConjugateGibbs
from pymc_sw.custom_steps.replica_exchange import ReplicaExchange
from pymc_sw.custom_steps.rho import GriddyGibbs, TunedMetropolis

__all__ = [
    "BinaryGibbs",
    "BlockMetropolis",
    "ConjugateGibbs",
    "GriddyGibbs",
    "ReplicaExchange",
    "TunedMetropolis",
]

#: The steps that ``pm.sample`` picks by itself, in the order in which ``sample`` runs them.
AUTOMATIC = (ConjugateGibbs, BinaryGibbs, BlockMetropolis, GriddyGibbs)
for _step in AUTOMATIC:
    register_step(_step)
