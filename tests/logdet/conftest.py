import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.spatial import KDTree


@pytest.fixture(scope="session")
def nearest():
    """Builds the row-standardised k-nearest-neighbour matrix of some coordinates."""

    def build(coords, k):
        n = len(coords)
        columns = KDTree(coords).query(coords, range(2, k + 2))[1].ravel()
        return csr_array((np.full(n * k, 1 / k), columns, k * np.arange(n + 1)), shape=(n, n))

    return build


@pytest.fixture(scope="session")
def weights(nearest):
    """Builds ``size`` directed matrices on independent coordinates, then makes them of the given kind."""

    def build(n, size=1, kind="stochastic"):
        rng = np.random.default_rng(0)
        matrices = [nearest(rng.normal(size=(n, 2)), 5) for _ in range(size)]
        if kind == "islands":
            matrices[0] = csr_array(matrices[0] * (np.arange(n) % 9 > 0)[:, None])
        elif kind == "binary":
            matrices = [(w + w.T).astype(bool).astype(float) for w in matrices]
        elif kind == "weighted":
            matrices = [csr_array(w * rng.uniform(1, 300, (n, 1))) for w in matrices]
        return matrices

    return build


@pytest.fixture(scope="session")
def dense():
    """The log-determinant and the four multipliers by dense algebra."""

    def answer(matrices, rho, gamma):
        w = sum(g * m for g, m in zip(gamma, matrices, strict=True)).toarray()
        system = np.eye(len(w)) - rho * w
        b = np.linalg.inv(system)
        sums = [np.trace(b), np.vdot(b, w.T), b.sum(), (b @ w.sum(axis=1)).sum()]
        return np.linalg.slogdet(system)[1], np.array(sums) / len(w)

    return answer
