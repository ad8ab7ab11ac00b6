"""Numbers that follow from a point, through the model's own graphs."""

from collections.abc import Callable, Sequence
from typing import Generic, TypeVar

from pymc_sw._evaluation import Function
from pymc_sw._typing import Array, Point, Tensor
from pymc_sw.custom_steps.reading import Reading

T = TypeVar("T")


class Part(Generic[T]):
    """``build`` of the graphs' values at a point. If they depend on no variable, it is built only once."""

    def __init__(self, reading: Reading, graphs: Sequence[Tensor], build: Callable[..., T]) -> None:
        self._function, self._build = Function(graphs, reading.values), build
        #: The names of the variables that it depends on.
        self.parents = {value.name for graph in graphs for value in reading.parents(graph)}
        self._values: list[Array] | None = None

    def __call__(self, point: Point) -> T:
        values = self._function(point)
        if values is not self._values:
            self._built, self._values = self._build(*values), values
        return self._built
