"""How alike candidate weight matrices are."""

from collections.abc import Mapping, Sequence
from itertools import combinations_with_replacement
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pymc_sw._typing import Array
from pymc_sw.distributions import ConvexW
from pymc_sw.distributions.known import operator_by_label
from pymc_sw.inputs.messages import warn

_ALIKE = 0.98


def similarity(matrices: ConvexW | Mapping[str, Any]) -> pd.DataFrame:
    """LeSage and Pace's similarity of each pair of candidate matrices.

    >>> sw.similarity({"beds": w_beds, "baths": w_baths})

    It is the correlation of ``W1 @ v`` and ``W2 @ v`` for standard normal ``v``, here from its expected
    cross-products and so free of simulation noise. Near 1, the data cannot tell the two apart.

    Returns
    -------
    A square ``DataFrame``, labelled by the matrices' names.
    """
    kind = matrices if isinstance(matrices, ConvexW) else ConvexW(matrices)
    names = list(kind.matrices)
    return pd.DataFrame(_correlations(operator_by_label(kind, None).candidates.matrices), names, names)


def _correlations(matrices: Sequence[csr_array]) -> Array:
    """``E[(A v)' (B v)] = sum(A * B)``; centring the lags removes the product of the column sums over n."""
    sums = np.array([w.sum(axis=0) for w in matrices])
    cross = -sums @ sums.T / sums.shape[1]
    for i, j in combinations_with_replacement(range(len(matrices)), 2):
        cross[i, j] = cross[j, i] = cross[i, j] + matrices[i].multiply(matrices[j]).sum()
    scale = np.sqrt(np.diag(cross))
    return cross / np.outer(scale, scale)


def _nested(first: csr_array, second: csr_array) -> bool:
    """Does one add neighbours to most rows of the other? Data do tell 29 nearest neighbours from 30."""
    small, large = sorted((first, second), key=lambda w: w.nnz)
    more = np.mean(np.diff(large.indptr) > np.diff(small.indptr))
    return bool(more > 0.5 and small.multiply(large).nnz == small.nnz)


def warn_if_alike(matrices: Sequence[csr_array], names: Sequence[str]) -> None:
    """Warn if some combination of the candidates nearly equals another, so that gamma cannot be learned."""
    correlations = _correlations(matrices)
    values, vectors = np.linalg.eigh(correlations)
    pairs = [
        f"{names[i]!r} and {names[j]!r}"
        for i, j in np.argwhere(np.triu(correlations, 1) > _ALIKE)
        if not _nested(matrices[i], matrices[j])
    ]
    if pairs:
        cause = f"the matrices {', '.join(pairs)} are equal or nearly so"
    elif values[0] < 1e-6:
        cause = f"one of {np.array(names)[abs(vectors[:, 0]) > 1e-3].tolist()} is a mix of the others"
    else:
        return
    warn(f"gamma is not identified: {cause}, so their shares will follow the prior. Drop one of them.")
