"""Whether draws will fit in memory."""

import os
from collections.abc import Sequence

import numpy as np
import pymc as pm

from pymc_sw._axes import shape_of
from pymc_sw._typing import Tensor


def bytes_of(variable: Tensor, model: pm.Model) -> int:
    return int(np.prod(shape_of(variable, model))) * np.dtype(variable.dtype).itemsize


def memory_limit() -> float:
    """The machine's memory, or the container's if that is less."""
    try:
        limit = float(os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"))
    except (AttributeError, ValueError):  # Windows
        return 64e9
    try:
        with open("/sys/fs/cgroup/memory.max") as file:
            return min(limit, float(file.read()))
    except (OSError, ValueError):
        return limit


def check_memory(model: pm.Model, variables: Sequence[Tensor], iterations: int, working: int = 0) -> None:
    """Refuse a run whose draws and ``working`` bytes cannot fit. PyMC holds the draws twice at the end."""
    if working > memory_limit():
        raise MemoryError(
            f"Estimating these links would need about {working / 1e9:,.1f} GB of memory, and there are "
            f"{memory_limit() / 1e9:.1f} GB. Use fewer candidates, chains or cores."
        )
    sizes = {variable.name: bytes_of(variable, model) for variable in variables}
    needed = working + 2 * iterations * (sum(sizes.values()) + 64)
    if needed > memory_limit():
        raise MemoryError(
            f"{iterations:,} iterations over all chains would need about {needed / 1e9:,.0f} GB of memory, "
            f"and there are {memory_limit() / 1e9:.0f} GB. The largest variable is "
            f"{max(sizes, key=sizes.__getitem__)}. Ask for fewer draws or chains, or keep only some "
            "variables with var_names=."
        )
