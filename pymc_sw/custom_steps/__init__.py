"""The step methods: thin adapters between PyMC and one list of update blocks."""

from pymc_sw._compat import register_step
from pymc_sw.custom_steps.replica_exchange import ReplicaExchange
from pymc_sw.custom_steps.steps import (
    AUTOMATIC,
    BinaryGibbs,
    BlockMetropolis,
    ConjugateGibbs,
    GriddyGibbs,
    TunedMetropolis,
)

__all__ = [
    "BinaryGibbs",
    "BlockMetropolis",
    "ConjugateGibbs",
    "GriddyGibbs",
    "ReplicaExchange",
    "TunedMetropolis",
]

for _step in AUTOMATIC:
    register_step(_step)
