"""Type aliases shared by the package."""

from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Point: TypeAlias = dict[str, Array]
FixedEffects: TypeAlias = Literal["unit", "time", "both"] | None
Dynamic: TypeAlias = Literal["own", "neighbors", "both"] | None
Missing: TypeAlias = Literal["raise", "impute", "absent"]
Seed: TypeAlias = int | np.random.Generator | None
#: What ``pm.sample`` returns: ``InferenceData`` on PyMC 5, ``xarray.DataTree`` on PyMC 6.
Result: TypeAlias = Any
#: A PyTensor variable, or anything that converts to one.
Tensor: TypeAlias = Any
