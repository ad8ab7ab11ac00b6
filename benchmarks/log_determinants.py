"""Error and CPU time of each log-determinant method. The baseline is one SuperLU factorisation a value.

    OMP_NUM_THREADS=1 python benchmarks/log_determinants.py [known] [convex] [subsets] [scale]

The error is measured over the posterior of a SAR model simulated at the stated rho and gamma. Its mean
shifts the log marginal likelihood, and its standard deviation distorts the posterior.
"""

import sys
from collections.abc import Callable
from functools import partial
from itertools import combinations
from time import process_time

import numpy as np
from scipy.sparse import csr_array
from scipy.spatial import KDTree

from pymc_sw._typing import Array
from pymc_sw.datasets import lucas_houses
from pymc_sw.logdet import Candidates


def neighbors(coords: Array, k: int, groups: Array) -> csr_array:
    """Row-standardised links to the k nearest units of the same group."""
    n = len(coords)
    nearest = np.empty((n, k), dtype=int)
    for group in np.unique(groups):
        members = np.flatnonzero(groups == group)
        nearest[members] = members[KDTree(coords[members]).query(coords[members], k + 1)[1][:, 1:]]
    return csr_array((np.full(n * k, 1 / k), nearest.ravel(), k * np.arange(n + 1)), shape=(n, n))


def simulate(layout: str, n: int, size: int, k: int) -> list[csr_array]:
    """Matrices on independent coordinates, or on shared ones: within groups, or with 2, 4, ... neighbours."""
    rng = np.random.default_rng(0)
    coords, whole = rng.normal(size=(n, 2)), np.zeros(n)
    if layout == "independent":
        return [neighbors(rng.normal(size=(n, 2)), k, whole) for _ in range(size)]
    if layout == "nested":
        return [neighbors(coords, 2 * (i + 1), whole) for i in range(size)]
    return [neighbors(coords, k, rng.permutation(n) % (2 + 2 * (i % 3))) for i in range(size)]


def seconds(work: Callable[[], object], repeats: int = 1) -> float:
    start = process_time()
    for _ in range(repeats):
        work()
    return (process_time() - start) / repeats


def posterior(candidates: Candidates, rho: float, gamma: Array, draws: int) -> Array:
    """Draws of omega = rho gamma for simulated data, by Metropolis on |A| SSE^(-n/2)."""
    rng, n = np.random.default_rng(1), candidates.n
    x = np.column_stack([np.ones(n), rng.normal(size=n)])
    y = candidates.solve(rho, gamma, x[:, 1] + rng.normal(size=n))
    lags = np.column_stack([y, *(w @ y for w in candidates.matrices)])
    lags -= x @ np.linalg.lstsq(x, lags)[0]
    gram = lags.T @ lags
    spread = np.linalg.cholesky(np.linalg.inv(gram[1:, 1:] + 10 * np.eye(gamma.size))) / gamma.size

    def log_density(omega: Array) -> float:
        if omega.min() <= 0:
            return -np.inf
        a = np.append(1, -omega)
        return candidates.log_det(omega.sum(), omega / omega.sum()) - n / 2 * np.log(a @ gram @ a)

    omega, chain = rho * gamma, []
    current = log_density(omega)
    for _ in range(600 * draws):
        proposal = omega + spread @ rng.normal(size=gamma.size)
        proposed = log_density(proposal)
        if np.log(rng.uniform()) < proposed - current:
            omega, current = proposal, proposed
        chain.append(omega)
    return np.array(chain[599::600])


def error(candidates: Candidates, omega: Array) -> str:
    """The mean and standard deviation of the error over draws."""
    points = [(row.sum(), row / row.sum()) for row in omega]
    errors = [candidates.log_det(*point) - candidates.exact_log_det(*point) for point in points]
    return f"{np.mean(errors):9.4f} {np.std(errors, ddof=1):8.4f}"


def timings(candidates: Candidates) -> str:
    """Seconds of set-up, and microseconds for a grid of 128 values."""
    size = len(candidates.matrices)
    grid = partial(candidates.log_det, np.linspace(0.1, 0.9, 128), np.full(size, 1 / size))
    return f"{seconds(grid):6.2f} s {1e6 * seconds(grid, 500):4.0f} us"


def known() -> None:
    coords = lucas_houses()[["x", "y"]].to_numpy()
    w, one = neighbors(coords, 10, np.zeros(len(coords))), np.ones(1)
    reference = Candidates([w])
    print(f"Lucas County. Baseline: {seconds(partial(reference.exact_log_det, 0.79, one), 3):.3f} s a value")
    print("method, set-up, grid; mean and sd of the error at rho = 0.79, 0.95, 0.99")
    draws = [posterior(reference, rho, one, 6) for rho in (0.79, 0.95, 0.99)]
    for method in ("lu", "traces", "barry_pace", "taylor"):
        candidates = Candidates([w], method)
        print(f"{method:11}", timings(candidates), *(error(candidates, omega) for omega in draws))


def convex() -> None:
    print("layout, n, L, method, set-up, grid; mean and sd of the error at rho = 0.7 and 0.95,")
    print("each with 0.5 and then 0.9 of gamma on the first matrix; baseline")
    cases = [(layout, n, 3) for layout in ("independent", "grouped") for n in (50, 500, 2000)]
    for layout, n, size in [*cases, ("independent", 1000, 10), ("grouped", 1000, 10), ("nested", 1000, 10)]:
        matrices = simulate(layout, n, size, 5)
        default, taylor = Candidates(matrices), Candidates(matrices, "taylor")
        times = [timings(default), timings(taylor)]
        gammas = [np.append(first, np.full(size - 1, (1 - first) / (size - 1))) for first in (0.5, 0.9)]
        draws = [posterior(default, rho, gamma, 8) for rho in (0.7, 0.95) for gamma in gammas]
        baseline = f"{1e3 * seconds(partial(default.exact_log_det, 0.7, gammas[0])):6.1f} ms"
        for candidates, time in zip((default, taylor), times, strict=True):
            errors = (error(candidates, omega) for omega in draws)
            print(f"{layout:11} {n:4} {size:2} {candidates.method:6}", time, *errors, baseline)


def subsets() -> None:
    parent, rng = Candidates(simulate("independent", 2000, 10, 5)), np.random.default_rng(0)
    print(f"Ten matrices, n = 2,000. Set-up: {seconds(parent.prepare):.1f} s")
    start = process_time()
    for size in range(2, 11):
        rho, gamma = rng.uniform(0, 1, 4000), rng.dirichlet(np.ones(size), 4000)
        for indices in combinations(range(10), size):
            parent.subset(indices).log_det_many(rho, gamma)
    print(f"4,000 values for each of 1,013 subsets: {process_time() - start:.1f} s")


def scale() -> None:
    print("Three 13-neighbour matrices: layout, n, set-up, grid, one solve at rho = 0.9")
    for layout in ("grouped", "independent"):
        for n in (7205, 72045):
            candidates = Candidates(simulate(layout, n, 3, 13))
            solve = partial(candidates.solve, 0.9, np.full(3, 1 / 3), np.random.default_rng(0).normal(size=n))
            solve()
            print(f"{layout:11} {n:6}", timings(candidates), f"{seconds(solve):6.2f} s")


if __name__ == "__main__":
    for name in ("lu", "traces"):
        Candidates(simulate("independent", 50, 1, 5), name).prepare()  # Compile outside the timings.
    parts = {part.__name__: part for part in (known, convex, subsets, scale)}
    for name in sys.argv[1:] or parts:
        parts[name]()
        print()
