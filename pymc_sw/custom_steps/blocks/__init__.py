"""The updates that a sweep is made of, for plain and tempered chains alike."""

from pymc_sw.custom_steps.blocks.base import Block
from pymc_sw.custom_steps.blocks.dynamics import Dynamics
from pymc_sw.custom_steps.blocks.effects import Effects, Hold
from pymc_sw.custom_steps.blocks.gaps import Imputation
from pymc_sw.custom_steps.blocks.gaussian import Noise, Slopes
from pymc_sw.custom_steps.blocks.link_model import LinkModel
from pymc_sw.custom_steps.blocks.links import Links, LinksByLogp
from pymc_sw.custom_steps.blocks.near_gaps import LinksNearGaps
from pymc_sw.custom_steps.blocks.precisions import Pooling, Precisions
from pymc_sw.custom_steps.blocks.scalars import Rho, RhoWalk, Scale
from pymc_sw.custom_steps.blocks.scales import EffectScales
from pymc_sw.custom_steps.blocks.shares import Shares
from pymc_sw.custom_steps.blocks.student import Mixing, Tails

#: In the order of a sweep. Those that integrate the slopes and the units' effects out come between ``Hold``
#: and ``Slopes``; those that need them come after ``Effects``. All from ``Hold`` to ``LinksNearGaps`` are
#: conditional on any Student weights.
BLOCKS: list[type[Block]] = [
    Tails,
    Mixing,
    Hold,
    Links,
    Shares,
    Dynamics,
    Rho,
    RhoWalk,
    Slopes,
    Effects,
    EffectScales,
    Pooling,
    Precisions,
    Scale,
    Imputation,
    LinksNearGaps,
    LinkModel,
    LinksByLogp,
    Noise,
]
