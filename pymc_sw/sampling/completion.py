"""What a fit adds to its draws from the model, so that the result can be read without it."""

from typing import Any

import numpy as np
import pandas as pd
import pymc as pm
import xarray as xr

from pymc_sw._axes import axes_of
from pymc_sw._compat import groups, set_group
from pymc_sw._context import facts
from pymc_sw._evaluation import Function
from pymc_sw._typing import Result, Tensor
from pymc_sw.custom_steps.naming import misnaming
from pymc_sw.custom_steps.reading import Reading, read
from pymc_sw.distributions.graphs import prior_probabilities
from pymc_sw.inputs import Panel
from pymc_sw.inputs.derivatives import derivatives, in_several_terms, known_mean
from pymc_sw.inputs.formula import INTERCEPT
from pymc_sw.inputs.messages import listing
from pymc_sw.predictive.beyond import correlation_beyond
from pymc_sw.results import known
from pymc_sw.results.description import describe_likelihood
from pymc_sw.results.effects import effect_draws
from pymc_sw.results.finish import stamp
from pymc_sw.results.fit import DERIVATIVES, Fit
from pymc_sw.results.link_checks import BEYOND

#: A link model is averaged over 2 to 20 draws, or about this many links in all.
_MOST_LINKS = 2e7


def complete(result: Result, model: pm.Model) -> None:
    """Store the description, the known W or the link prior, and the effects of a hand-written model."""
    reading = read(model)
    for group in groups(result).keys() & {"posterior", "graphs"}:
        _label_gaps(result, group, model)
    if panel := facts(model).get("panel"):
        _store_derivatives(result, panel)
    if not reading.supported:
        return
    operator: Any = reading.form.operator
    description = describe_likelihood(reading.likelihood, misnaming(reading))
    stamp(result, **description.attributes())
    posterior = groups(result)["posterior"]
    if description.weights == "links":
        _store_link_prior(result, reading, posterior)
    elif operator.candidates.matrices[0].nnz:
        dims = (None, None, *model.named_vars_to_dims.get(reading.likelihood.name, ()))
        times, units = map(model.coords.get, dims[-2:])
        set_group(result, known.GROUP, known.pack_weights(operator, units or np.arange(operator.n), times))

    undeclared = "total" not in model.named_vars and "recipe" not in facts(model)
    if undeclared and "beta" in posterior and "graphs" not in groups(result):
        try:
            set_group(result, "posterior", posterior.assign(effect_draws(Fit(result, operator))))
        except ValueError as error:  # sw.effects raises it again, if the effects are ever asked for
            stamp(result, no_effects=str(error))


def _label_gaps(result: Result, group: str, model: pm.Model) -> None:
    """PyMC stores only a dim's own coord, and a missing value also has a unit, a period or a regressor."""
    posterior = groups(result)[group]
    coords = {
        name: (dim, pd.Index(model.coords[name], tupleize_cols=False))
        for dim in posterior.dims
        for name in (f"{dim}_{axis}" for axis in ("unit", "time", "regressor"))
        if str(dim).endswith("cell") and name in model.coords
    }
    if coords:
        set_group(result, group, posterior.assign_coords(coords))


def _store_derivatives(result: Result, panel: Panel) -> None:
    """Each unit's mean derivatives in the numbers that enter several terms, for ``sw.shock``."""
    if not (shared := in_several_terms(panel.terms)) or panel.terms.fitted is None:
        return
    kept, found = np.array(panel.regressors) != INTERCEPT, {}
    for name in (name for name in shared if panel.terms.fitted[name].dtype.kind in "iuf"):
        if (changes := derivatives(panel, name).get(name)) is not None:
            found[name] = known_mean(changes, 0)[:, kept]
    values = np.reshape(list(found.values()), (len(found), len(panel.units), kept.sum()))
    stored = xr.Dataset(
        {"by_unit": (("variable", "unit", "effect"), values)}, {"variable": np.array(list(found), str)}
    )
    set_group(result, DERIVATIVES, stored.assign_attrs(variables=listing(shared)))


def _store_link_prior(result: Result, reading: Reading, posterior: xr.Dataset) -> None:
    """A link model with parameters is averaged over their posterior: it is what single links move from."""
    graph: Tensor = reading.graph
    model, rules = reading.model, reading.op(graph).rules
    node = model.values_to_rvs[graph].owner
    (log_odds,) = node.op.dist_params(node)
    needed = [model.values_to_rvs[value] for value in reading.parents(reading.parameters(graph)[0])]
    summary = groups(result).get("link_summary", xr.Dataset())
    if all(rv.name in posterior for rv in needed):
        function, count = (
            Function([log_odds], needed),
            int(np.clip(_MOST_LINKS / rules.links.sizes.sum(), 2, 20)),
        )
        draws = np.linspace(0, posterior.sizes["draw"] - 1, count if needed else 1).astype(int)
        points = [
            {rv.name: posterior[rv.name].to_numpy()[i % posterior.sizes["chain"], draw] for rv in needed}
            for i, draw in enumerate(draws)
        ]
        prior = np.mean([prior_probabilities(function(point)[0], rules) for point in points], axis=0)
        dims, coords = axes_of(graph.name, prior.shape, model)
        summary = summary.assign(prior=xr.DataArray(prior, coords, dims))
    if not rules.links.complete:
        summary = summary.assign_attrs({BEYOND: correlation_beyond(result, model, rules.links)})
    set_group(result, "link_summary", summary.assign_attrs(variable=graph.name))
