"""PyMC's in-memory trace, with the variables evaluated by NumPy, so that no fit waits for a compiler."""

from typing import Any

import pymc as pm
from pymc.backends.ndarray import NDArray

from pymc_sw._evaluation import Function, needs_pytensor
from pymc_sw._typing import Array, Point, Tensor


class _Trace(NDArray):
    #: How many of a chain's draws nobody will see. They repeat the first, which spares their deterministics.
    discarded = 0
    fn: Any

    def record(self, point: Point, *args: Any, **kwargs: Any) -> None:
        evaluate = self.fn
        if 0 < self.draw_idx < self.discarded:
            self.fn = lambda *_, **__: [self.samples[name][0] for name in self.varnames]
        try:
            super().record(point, *args, **kwargs)
        finally:
            self.fn = evaluate

    def __copy__(self) -> "_Trace":
        """PyMC copies a trace for each chain, and the copies must not share their draws."""
        copy = object.__new__(_Trace)
        copy.__dict__ = vars(self) | {"samples": {}}
        return copy


def trace_of(model: pm.Model, names: list[str] | None, start: Point, discarded: int) -> NDArray | None:
    """For the variables named, or all. None leaves it to PyMC, if a deterministic is random or loops."""
    if names is None:
        graphs: list[Tensor] = model.unobserved_value_vars
    else:
        graphs = model.replace_rvs_by_values([rv for rv in model.unobserved_RVs if rv.name in names])
    if needs_pytensor(graphs) or len(graphs) < len(names or ()):
        return None
    function, inputs = Function(graphs, model.value_vars), [value.name for value in model.value_vars]

    def record(*values: Array, **named: Any) -> list[Array]:
        return function(named or dict(zip(inputs, values, strict=True)))

    trace = _Trace(model=model, vars=graphs, test_point=start, fn=record)
    trace.discarded = discarded
    return trace
