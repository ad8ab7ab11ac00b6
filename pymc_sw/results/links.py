"""Link probabilities, mean weights, and the links that a result supports."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pymc_sw._typing import Result
from pymc_sw.distributions.changing import mean_rows
from pymc_sw.inputs import as_weights
from pymc_sw.results.description import describe
from pymc_sw.results.finish import open_groups
from pymc_sw.results.graphs import find_graphs, need_graphs
from pymc_sw.results.known import shares, stored_matrices, stored_periods


def links(idata: Result, *, var_name: str | None = None) -> pd.DataFrame:
    """The posterior probability that each row's unit is influenced by each column's, over all draws.

    >>> sw.links(idata).loc["Ohio"].nlargest(3)

    ``var_name`` chooses among several graphs of a hand-written model.
    """
    graphs = need_graphs(idata, var_name)
    return graphs.frame(graphs.probability.mean(0))


def weights(idata: Result, *, var_name: str | None = None, period: Any = None) -> pd.DataFrame:
    """The posterior mean W, labelled; Lambda under ``UnrestrictedW``.

    >>> sw.weights(idata).sum(axis=1)

    For a known or convex W of more than 2,000 units the columns are sparse. If W changes over time, this is
    the W of ``period``. By default each row is its mean over the periods in which its unit exists.
    """
    graphs, found = find_graphs(idata, var_name), open_groups(idata)
    if graphs is not None:
        return graphs.frame(graphs.weights())
    if describe(found).unrestricted:
        mean = found["posterior"]["Lambda"].mean(("chain", "draw"))
        return mean.to_series().unstack("neighbor", sort=False) if mean.ndim > 2 else mean.to_pandas()
    matrices, units = stored_matrices(found)
    if (periods := stored_periods(found)) is None:
        means = shares(found["posterior"], len(matrices)).mean(0)
        matrix: Any = sum(share * candidate for share, candidate in zip(means, matrices, strict=True))
    else:
        matrix = mean_rows(matrices, periods.present & periods.choose(period)[:, None])
    if len(units) > 2000:
        frame = pd.DataFrame.sparse.from_spmatrix(matrix, units, units.rename("neighbor"))
        return frame.fillna(0.0).astype(pd.SparseDtype(float, 0.0))
    return pd.DataFrame(matrix.toarray(), units, units.rename("neighbor"))


def select_links(idata: Result, fdr: float = 0.05, *, var_name: str | None = None) -> pd.DataFrame:
    """The largest set of links in which the expected share of false ones is at most ``fdr``.

    >>> chosen = sw.select_links(idata, fdr=0.1)
    >>> graph = sw.to_libpysal(chosen)

    Returns a labelled matrix of booleans. Links are taken in order of probability, those that tie together or
    not at all. Links that the prior fixes at 1 are selected but do not count towards the rate.
    """
    if not 0 <= fdr < 1:
        raise ValueError(f"fdr is a share, from 0 up to but not including 1, not {fdr!r}.")
    graphs = need_graphs(idata, var_name)
    probability = graphs.probability.mean(0)
    fixed = np.asarray(graphs.summary.get("prior", np.zeros(probability.shape))) >= 1
    levels, ties = np.unique(-probability[~fixed & (probability > 0)], return_counts=True)
    passing = -levels[np.cumsum(ties * (1 + levels)) <= fdr * np.cumsum(ties) + 1e-12]
    return graphs.frame(fixed | (probability >= passing.min(initial=np.inf)))


def to_libpysal(w: Any) -> Any:
    """A ``libpysal.graph.Graph`` of a labelled matrix, or of a result's posterior mean W.

    >>> sw.to_libpysal(sw.select_links(idata)).transform("r").to_W()
    """
    try:
        from libpysal.graph import Graph
    except ImportError as error:
        raise ImportError("to_libpysal needs libpysal: install pymc_sw with its 'geo' extra.") from error
    w = weights(w) if hasattr(w, "posterior") else w
    if isinstance(w, pd.DataFrame) and w.index.equals(w.columns):  # also empty or signed ones
        sparse = hasattr(w, "sparse")
        matrix, ids = csr_array(w.sparse.to_coo() if sparse else w.to_numpy(float)), w.index
    else:
        checked = as_weights(w)
        matrix, ids = checked.matrix, checked.labels
    islands = np.flatnonzero(np.diff(matrix.indptr) == 0)  # libpysal marks these with a self-link of weight 0
    entries, ids = matrix.tocoo(), np.arange(matrix.shape[0]) if ids is None else np.asarray(ids)
    rows, columns = np.r_[entries.row, islands], np.r_[entries.col, islands]
    order = np.lexsort((columns, rows))
    return Graph.from_arrays(ids[rows[order]], ids[columns[order]], np.r_[entries.data, 0.0 * islands][order])
