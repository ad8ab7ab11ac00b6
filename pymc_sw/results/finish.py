"""The last thing that happens to every result, and the first when one is read."""

import pymc as pm
import xarray as xr

from pymc_sw._compat import groups, set_group
from pymc_sw._context import facts
from pymc_sw._typing import Result
from pymc_sw._version import __version__
from pymc_sw.results.description import describe

#: The layout of groups and attributes. Raise it when that changes, with any migration in ``open_groups``.
#: Format 2 only adds to format 1, which therefore opens as it is.
FORMAT = 2


def finish(result: Result, model: pm.Model) -> None:
    """Let the model's builder complete the result, and stamp it with what it is and what made it."""
    if complete := facts(model).get("finish"):
        complete(result, model)
    stamp(result, **describe(groups(result)).attributes())


def stamp(result: Result, **attributes: str | float) -> None:
    """Put the versions and ``attributes`` on the posterior, which every ArviZ keeps, and on the whole."""
    attributes = {"pymc_sw_version": __version__, "pymc_sw_format": FORMAT, **attributes}
    set_group(result, "posterior", groups(result)["posterior"].assign_attrs(attributes))
    result.attrs = {**result.attrs, **attributes}


def open_groups(result: Result) -> dict[str, xr.Dataset]:
    """The groups of a result that this version can read."""
    found = groups(result) if hasattr(result, "groups") and not isinstance(result, xr.Dataset) else {}
    if "posterior" not in found:
        raise TypeError(
            f"Expected the result of sw.sample, pm.sample or sw.fit, not this {type(result).__name__}."
            + " Pass its .idata." * hasattr(result, "idata")
        )
    attributes = found["posterior"].attrs
    if attributes.get("pymc_sw_format", FORMAT) > FORMAT:
        raise ValueError(
            f"This result has format {attributes['pymc_sw_format']}, from pymc_sw "
            f"{attributes.get('pymc_sw_version')}; this version reads up to {FORMAT}. Upgrade pymc_sw."
        )
    return found
