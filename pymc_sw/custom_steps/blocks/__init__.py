"""The updates that a sweep is made of, for plain and tempered chains alike."""

from pymc_sw.custom_steps.blocks.base import Block
from pymc_sw.custom_steps.blocks.gaussian import Noise, Slopes, TimeEffects
from pymc_sw.custom_steps.blocks.links import Links, LinksByLogp
from pymc_sw.custom_steps.blocks.precisions import Precisions
from pymc_sw.custom_steps.blocks.scalars import Rho, RhoWalk, Scale
from pymc_sw.custom_steps.blocks.shares import Shares

#: In the order of a sweep. Those that integrate the slopes out come before ``Slopes``, which redraws them;
#: those that need them come after.
BLOCKS: list[type[Block]] = [
    TimeEffects,
    Links,
    Shares,
    Rho,
    RhoWalk,
    Slopes,
    LinksByLogp,
    Precisions,
    Scale,
    Noise,
]
