"""A block-diagonal W, such as that of all periods together. Equal blocks are set up once."""

from collections import Counter, defaultdict
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

from scipy.sparse import block_diag, csr_array

from pymc_sw._typing import Array
from pymc_sw.logdet.candidates import Candidates
from pymc_sw.logdet.evaluator import Evaluator


def stack(blocks: Sequence[csr_array]) -> csr_array:
    """The block-diagonal matrix."""
    return csr_array(block_diag(blocks, format="csr"))


def fingerprint(w: csr_array) -> tuple[bytes, ...]:
    """The same for matrices with the same entries."""
    w = w.sorted_indices()
    return w.indptr.astype(int).tobytes(), w.indices.astype(int).tobytes(), w.data.tobytes()


class Stacked(Candidates):
    """One matrix, with ``blocks`` on its diagonal.

    The blocks that occur equally often are factorised together, so many small ones cost no more than a large
    one, and an evaluation reads only a few tables.
    """

    def __init__(self, blocks: Sequence[csr_array], method: str = "auto") -> None:
        super().__init__([stack(blocks)])
        linked = [(fingerprint(block), block) for block in blocks if block.nnz]
        counts, by_count = Counter(key for key, _ in linked), defaultdict(list)
        for key, block in dict(linked).items():
            by_count[counts[key]].append(block)
        self._parts = [(count, Candidates([stack(alike)], method)) for count, alike in by_count.items()]

    @cached_property
    def method(self) -> str:
        """That of the parts, or "traces" if any of them rests on estimates."""
        methods = [part.method for _, part in self._parts] or ["exact"]
        return "traces" if "traces" in methods else methods[0]

    @cached_property
    def _radius(self) -> float:
        return max((part._radius for _, part in self._parts), default=1.0)

    @cached_property
    def _lowest(self) -> float:
        return max((part._lowest for _, part in self._parts), default=-1.0)

    @cached_property
    def _extension(self) -> Evaluator:
        return self._main

    def _build(self, method: str) -> Evaluator:
        return _Sum(self._parts, self.n)


@dataclass(frozen=True)
class _Sum:
    """Over parts of a matrix with ``n`` rows, each times the number of its copies."""

    parts: list[tuple[int, Candidates]]
    n: int

    def values(self, rho: Array, gamma: Array) -> Array:
        return sum((count * part.log_det(rho, gamma) for count, part in self.parts), 0 * rho)

    def pairs(self, rho: Array, gamma: Array) -> Array:
        return sum((count * part.log_det_many(rho, gamma) for count, part in self.parts), 0 * rho)

    def gradient(self, rho: float, gamma: Array) -> tuple[float, float, Array]:
        total: Any = (0.0, 0.0, 0 * gamma)
        for count, part in self.parts:
            terms: Any = part.log_det_grad(rho, gamma)
            total = tuple(a + count * b for a, b in zip(total, terms, strict=True))
        return total

    def slope(self, rho: float, gamma: Array) -> float:
        return -sum(count * part.n * part.multipliers(rho, gamma)[1] for count, part in self.parts)

    def total(self, rho: float, gamma: Array) -> float:
        return sum(count * part.n * part.multipliers(rho, gamma)[3] for count, part in self.parts) / self.n
