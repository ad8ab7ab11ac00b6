"""Link probabilities, mean weights, and the links that a result supports."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pymc_sw._typing import Array, Result
from pymc_sw.distributions.changing import mean_rows
from pymc_sw.inputs import as_weights
from pymc_sw.results.description import describe
from pymc_sw.results.finish import open_groups
from pymc_sw.results.graphs import Graphs, find_graphs, need_graphs
from pymc_sw.results.known import shares, stored_matrices, stored_periods

#: The most units of a dense table of links, and those from which a table's columns are sparse.
MOST_DENSE, _SPARSE_FROM = 5000, 2001


def links(idata: Result, *, var_name: str | None = None) -> pd.DataFrame:
    """The posterior probability that each row's unit is influenced by each column's, over all draws.

    >>> sw.links(idata).loc["Ohio"].nlargest(3)

    ``var_name`` chooses among several graphs of a hand-written model.

    Returns
    -------
    A square ``DataFrame``. It is refused beyond 5,000 units, where ``sw.edges`` serves.
    """
    graphs = need_graphs(idata, var_name)
    if (n := graphs.links.n) > MOST_DENSE:
        raise ValueError(
            f"A table of all pairs is limited to {MOST_DENSE:,} units. With {n:,} it would take "
            f"{8 * n**2 / 1e9:,.1f} GB. sw.edges(idata) lists the links instead."
        )
    return _frame(graphs.mean_probability(), graphs.units, dense=True)


def edges(idata: Result, fdr: float | None = None, *, var_name: str | None = None) -> pd.DataFrame:
    """The links as a long table, at any size.

    >>> sw.edges(idata, fdr=0.05)

    Parameters
    ----------
    fdr
        Keeps only the links that ``sw.select_links`` selects at this false discovery rate. By default every
        candidate is listed, or without candidates every pair.
    var_name
        Chooses among several graphs of a hand-written model.

    Returns
    -------
    A ``DataFrame`` with the ``probability`` that each ``unit`` is influenced by a ``neighbor``, the likeliest
    links first.
    """
    graphs = need_graphs(idata, var_name)
    rows, slots = np.nonzero(~graphs.links.spare if fdr is None else _selected(graphs, fdr))
    probability = graphs.probability.mean(0)[rows, slots]
    order, units = np.argsort(-probability, kind="stable"), graphs.units
    neighbors = graphs.links.positions[rows, slots]
    return pd.DataFrame(
        {"unit": units[rows[order]], "neighbor": units[neighbors[order]], "probability": probability[order]}
    )


def weights(idata: Result, *, var_name: str | None = None, period: Any = None) -> pd.DataFrame:
    """The posterior mean W, labelled; Lambda under ``UnrestrictedW``.

    >>> sw.weights(idata).sum(axis=1)

    If W changes over time, this is the W of ``period``. By default each row is then its mean over the periods
    in which its unit exists.

    Returns
    -------
    A square ``DataFrame``. Beyond 2,000 units its columns are sparse.
    """
    graphs, found = find_graphs(idata, var_name), open_groups(idata)
    if graphs is not None:
        return _frame(graphs.links.matrix(graphs.weights()), graphs.units)
    if describe(found).unrestricted:
        mean = found["posterior"]["Lambda"].mean(("chain", "draw"))
        return mean.to_series().unstack("neighbor", sort=False) if mean.ndim > 2 else mean.to_pandas()
    matrices, units = stored_matrices(found)
    if (periods := stored_periods(found)) is not None:
        return _frame(mean_rows(matrices, periods.present & periods.choose(period)[:, None]), units)
    means = shares(found["posterior"], len(matrices)).mean(0)
    return _frame(sum(share * candidate for share, candidate in zip(means, matrices, strict=True)), units)


def select_links(idata: Result, fdr: float = 0.05, *, var_name: str | None = None) -> pd.DataFrame:
    """The largest set of links in which the expected share of false ones is at most ``fdr``.

    >>> chosen = sw.select_links(idata, fdr=0.1)
    >>> graph = sw.to_libpysal(chosen)

    Links are taken in order of probability, those that tie together or not at all. Links that the prior fixes
    at 1 are selected but do not count towards the rate.

    Returns
    -------
    A square ``DataFrame`` of booleans. Beyond 2,000 units its columns are sparse.
    """
    graphs = need_graphs(idata, var_name)
    return _frame(graphs.links.matrix(_selected(graphs, fdr)), graphs.units)


def _selected(graphs: Graphs, fdr: float) -> Array:
    if not 0 <= fdr < 1:
        raise ValueError(f"fdr is a share, from 0 up to but not including 1, not {fdr!r}.")
    probability = graphs.probability.mean(0)
    fixed = np.asarray(graphs.summary.get("prior", np.zeros(probability.shape))) >= 1
    levels, ties = np.unique(-probability[~fixed & (probability > 0)], return_counts=True)
    passing = -levels[np.cumsum(ties * (1 + levels)) <= fdr * np.cumsum(ties) + 1e-12]
    return fixed | (probability >= passing.min(initial=np.inf))


def _frame(matrix: Any, units: pd.Index, dense: bool = False) -> pd.DataFrame:
    if dense or len(units) < _SPARSE_FROM:
        return pd.DataFrame(matrix.toarray(), units, units.rename("neighbor"))
    frame = pd.DataFrame.sparse.from_spmatrix(matrix, units, units.rename("neighbor"))
    if matrix.dtype == bool or frame.dtypes.iloc[0].fill_value == 0:  # some versions fill floats with NaN
        return frame
    return frame.fillna(0.0).astype(pd.SparseDtype(float, 0.0))


def to_libpysal(w: Any) -> Any:
    """A ``libpysal.graph.Graph`` of a labelled matrix, or of a result's posterior mean W.

    >>> sw.to_libpysal(sw.select_links(idata)).transform("r").to_W()

    Returns
    -------
    The ``Graph``, with the same ids. A unit without neighbours is an isolate.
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
    return Graph.from_arrays(
        ids[rows[order]], ids[columns[order]], np.r_[1.0 * entries.data, 0.0 * islands][order]
    )
