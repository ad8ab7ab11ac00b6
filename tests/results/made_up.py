"""Models with the builders' options, results with arbitrary draws, and their equations written densely."""

from functools import cache

import numpy as np
import pymc as pm
import xarray as xr

import pymc_sw as sw
from pymc_sw._compat import from_groups, groups
from pymc_sw.sampling.deferred import add_deterministics

N, FITTED, PERIODS = 8, 6, 9
ERRORS = {"factors": 2, "variances": "unit", "errors": "student", "case_weights": True}
EVERYTHING = ERRORS | {"dynamic": "both", "time_groups": 2, "fixed_effects": "both"}
#: The family, the kind of W, the options, and the variables that get a prior of their own.
CASES = {
    "integrated": ("sdm", "known", {"dynamic": "both", "fixed_effects": "both"}, []),
    "no W": ("linear", None, {"dynamic": "own", "fixed_effects": "unit"}, []),
    "static": ("slx", "convex", ERRORS, []),
    "lag": ("sar", "known", EVERYTHING, []),
    "error": ("sdem", "convex", EVERYTHING, []),
    "links": ("sdm", "unknown", EVERYTHING, []),
    "random": ("sem", "known", {"dynamic": "own", "random_effects": "unit", "factors": 1}, []),
    "random links": ("sem", "unknown", {"dynamic": "both", "random_effects": "unit", "time_groups": 2}, []),
    "own priors": (
        "sar",
        "convex",
        {
            "dynamic": "neighbors",
            "fixed_effects": "both",
            "time_groups": 2,
            "factors": 1,
            "case_weights": True,
        },
        ["unit_effect", "time_effect", "factors"],
    ),
}
RANGES = {"rho": (0.2, 0.4), "phi": (0.2, 0.3), "eta": (-0.2, 0.2), "nu": (3, 3), "sigma2": (0.5, 2)}
RANGES |= {"sigma2_shape": (6, 9), "sigma2_scale": (0.5, 2), "sigma2_unit": (2, 3), "factor_scale": (0.5, 2)}
RING = np.roll(np.eye(N), 1, axis=1)


@cache
def built(case):
    """A simulation, and a model of its first periods."""
    family, _, options, _ = CASES[case]
    sim = sw.simulate(family, n=N, periods=PERIODS, neighbors=2, random_seed=1, **options)
    if "weight" in sim.data:
        sim.data["weight"] *= np.random.default_rng(1).uniform(0.2, 5, len(sim.data))
    return sim, getattr(sw, family)(
        sim.formula, sim.data[sim.data["time"] < FITTED], **arguments_of(case, sim)
    )


def arguments_of(case, sim):
    """The builder's keywords."""
    _, kind, _, own = CASES[case]
    kinds = {"known": sim.W, "convex": sw.ConvexW({"near": sim.W, "ring": RING}), "unknown": sw.UnknownW()}
    arguments = {"unit": "unit", "time": "time", "priors": dict.fromkeys(own, pm.Normal.dist())}
    return arguments | sim.options | ({"W": kinds[kind]} if kind else {})


@cache
def made_up(case, draws=2):
    """The simulation, the model, and a result with arbitrary draws."""
    sim, model = built(case)
    return sim, model, arbitrary(model, draws)


def arbitrary(model, draws=2):
    rng = np.random.default_rng(1)
    coords = {dim: list(labels) for dim, labels in model.coords.items()}
    posterior = xr.Dataset(coords={"chain": [0], "draw": range(draws)} | coords)
    for rv in model.free_RVs:
        dims = ("chain", "draw", *model.named_vars_to_dims.get(rv.name, ()))
        shape = [posterior.sizes[dim] for dim in dims]
        if rv.name == "omega":
            values = rng.integers(2, size=shape) * (1 - np.eye(N, dtype=int))
        elif rv.name == "gamma":
            values = rng.dirichlet([1, 1], shape[:2])
        else:
            values = rng.uniform(*RANGES.get(rv.name, (-1, 2)), shape)
        posterior[rv.name] = dims, values
    wanted = [v for v in model.deterministics if v.name.endswith(("_effect", "_long"))]
    return from_groups({"posterior": add_deterministics(posterior, model, wanted)})


def repeated(idata, count, **values):
    """The first draw, so many times, with some other ``values``."""
    posterior = groups(idata)["posterior"].isel(draw=[0] * count).assign_coords(draw=range(count))
    changed = {name: 0 * posterior[name] + value for name, value in values.items() if name in posterior}
    return from_groups({"posterior": posterior.assign(changed)})


class Dense:
    """The equations of one draw of a case's result."""

    def __init__(self, case, idata, draw):
        self.sim = sim = built(case)[0]
        found = groups(idata)["posterior"].isel(chain=0, draw=draw)
        self.get = get = {name: values.to_numpy() for name, values in found.items()}.get
        self.w, self.error = sim.W.to_numpy(), sim.family in ("sem", "sdem")
        if "omega" in found:
            self.w = get("omega") / np.maximum(get("omega").sum(1, keepdims=True), 1)
        elif "gamma" in found:
            self.w = get("gamma")[0] * self.w + get("gamma")[1] * RING
        self.a, self.y = np.eye(N) - get("rho", 0) * self.w, self.column("y")
        self.groups = self.column("group")[0] if "group" in sim.data else np.zeros(N, int)
        self.time_effect = get("time_effect", np.zeros(FITTED))
        self.time_effect = self.time_effect.reshape(len(self.time_effect), -1)[:, self.groups]
        self.loadings = get("loadings", np.zeros((N, 1)))
        self.factors = get("factors", np.zeros((FITTED, 1)))
        self.first = int("dynamic" in sim.options)

    def column(self, name):
        return self.sim.data[name].to_numpy().reshape(-1, N)

    def y_at(self, t, previous, time_effect, shocks):
        get, w, x = self.get, self.w, np.column_stack([self.column("x1")[t], self.column("x2")[t]])
        mean = get("beta")[:-2].sum() + x @ get("beta")[-2:] + w @ x @ get("theta", np.zeros(2))
        mean += get("phi", 0) * previous + get("eta", 0) * w @ previous + get("unit_effect", 0) + time_effect
        if (slopes := get("initial_slope")) is not None:
            initial = np.column_stack([self.y[0], w @ self.y[0]])[:, : len(slopes)]
            mean += (initial - initial.mean(0)) @ slopes
        return (
            mean + np.linalg.solve(self.a, shocks) if self.error else np.linalg.solve(self.a, mean + shocks)
        )

    def like(self, t, previous, lender):
        """Period t without errors, with the time effects and factors of the fitted period ``lender``."""
        row = lender - self.first
        return self.y_at(t, previous, self.time_effect[row], self.loadings @ self.factors[row])

    def shared_loadings(self):
        """The mean over each unit's group, where time effects can take it over."""
        means = np.array([self.loadings[self.groups == group].mean(0) for group in self.groups])
        return means * (self.get("time_effect") is not None)
