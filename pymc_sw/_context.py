"""What a builder knows about a model beyond its density: labels, the formula, a first stage."""

from typing import Any

import pymc as pm

_ATTRIBUTE = "_pymc_sw_facts"


def attach(model: pm.Model, **facts: Any) -> None:
    """Keep ``facts`` with the model, also through pickling. No step may read a prior from them."""
    vars(model).setdefault(_ATTRIBUTE, {}).update(facts)


def facts(model: pm.Model) -> dict[str, Any]:
    """What was attached to the model; empty for a hand-written one."""
    return dict(vars(model).get(_ATTRIBUTE, {}))
