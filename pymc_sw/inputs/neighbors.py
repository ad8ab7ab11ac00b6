"""Sparse weights from coordinates."""

from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pymc_sw._typing import Array
from pymc_sw.inputs.labels import match_labels, natural_order, unique_labels
from pymc_sw.inputs.messages import check_count, listing, warn
from pymc_sw.inputs.weights import Weights


def nearest_neighbors(coords: Any, k: int, within: Any = None) -> Weights:
    """Binary weights that link each unit to the ``k`` units nearest to it.

    >>> w = sw.nearest_neighbors(houses[["x", "y"]], 10, within=houses["beds"])

    ``coords`` is a DataFrame of coordinates, a GeoDataFrame or a GeoSeries, whose index gives the ids, or
    an array. Distances are Euclidean, or along the globe for geometries with a geographic CRS; polygons
    stand at their centroids. With ``within``, a Series matched by label or an array, neighbours come from
    the units with the same value; in a group of at most ``k`` units, each is linked to all the others.
    """
    check_count("k", k, 1)
    labelled = isinstance(coords, pd.DataFrame | pd.Series)
    points = _points(coords)
    n = len(points)
    ids = unique_labels(coords.index, name="the index of coords") if labelled else pd.RangeIndex(n)
    if not (finite := np.isfinite(points).all(axis=1)).all():
        raise ValueError(f"The coordinates of {listing(ids[~finite])} are missing. Fill in or drop them.")
    if k >= n:
        raise ValueError(f"k={k} neighbours need more than {k} units, but coords has {n}. Use a smaller k.")

    # Trees are built in the order of the ids, so that ties do not depend on the order of the rows.
    order = natural_order(ids)
    values = np.zeros(n) if within is None else _group_values(within, ids, labelled)
    groups = pd.Series(order).groupby(values[order], sort=False)
    links = [_links(points, members.to_numpy(), k) for _, members in groups]
    if small := [value for value, size in groups.size().items() if size <= k]:
        warn(
            f"The groups {listing(small)} of within= have at most {k} members, so each member is linked to "
            "all the others and has fewer neighbours than asked for (none, if it is alone)."
        )
    rows, columns = np.concatenate(links, axis=1).astype(np.int32)
    return Weights(csr_array((np.ones(len(rows)), (rows, columns)), shape=(n, n)), ids if labelled else None)


def _points(coords: Any) -> Array:
    if hasattr(coords, "geom_type"):
        return _centroids(coords.geometry)
    try:
        points = np.asarray(coords, dtype=np.float64)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"coords must hold only numbers ({error}). Select the coordinates, as in data[['x', 'y']], "
            "with the ids as the index."
        ) from None
    if points.ndim not in (1, 2) or not points.size:
        raise ValueError(f"coords needs a row for each unit and a column for each axis, not {points.shape}.")
    return points.reshape(len(points), -1)


def _centroids(geometry: Any) -> Array:
    centroids = geometry.set_crs(None, allow_override=True).centroid
    points = np.column_stack([centroids.x, centroids.y])
    if geometry.crs is None or not geometry.crs.is_geographic:
        return points
    # Chords of the unit sphere rank pairs as great circles do.
    lon, lat = np.radians(points.T)
    return np.column_stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)])


def _group_values(within: Any, ids: pd.Index, labelled: bool) -> Array:
    values = np.asarray(within)
    if labelled and isinstance(within, pd.Series):
        labels = unique_labels(within.index, name="the index of within")
        values = values[np.argsort(match_labels(labels, ids, name="within", other="coords"))]
    if values.shape != (len(ids),):
        raise ValueError(
            f"within needs one value for each of the {len(ids):,} units, as in within=data['beds'], "
            f"but it has shape {values.shape}."
        )
    if (gaps := pd.isna(values)).any():
        raise ValueError(f"within is missing for {listing(ids[gaps])}. Give each a group, or drop them.")
    return values


def _links(points: Array, members: Array, k: int) -> Array:
    """The (row, column) positions of one group's links."""
    from scipy.spatial import KDTree  # slow to import, and no fit needs it

    k = min(k, len(members) - 1)
    found = KDTree(points[members]).query(points[members], k + 1)[1].reshape(len(members), k + 1)
    # Among coincident points a unit need not come first in its own list, or be in it at all.
    own = found == np.arange(len(members))[:, None]
    own[~own.any(axis=1), -1] = True
    return np.stack([np.repeat(members, k), members[found[~own]]])
