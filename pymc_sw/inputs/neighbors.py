"""Sparse weights from coordinates."""

import re
from typing import Any

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from pymc_sw._typing import Array
from pymc_sw.inputs.labels import match_labels, natural_order, unique_labels
from pymc_sw.inputs.limits import MAX_LINKS, check_limit
from pymc_sw.inputs.messages import check_count, listing, warn
from pymc_sw.inputs.tables import as_pandas
from pymc_sw.inputs.weights import Weights, name_entries

_LONGITUDE = re.compile(r"(?<![a-z])(lon|long|lng|longitude)(?![a-z])|intptlon")
_LATITUDE = re.compile(r"(?<![a-z])(lat|latitude)(?![a-z])|intptlat")
#: The mean radius of the Earth, in kilometres.
_EARTH_RADIUS = 6371.0088


def nearest_neighbors(
    coords: Any, k: int, within: Any = None, *, degrees: bool | None = None, distances: bool = False
) -> Weights:
    """Binary weights that link each unit to the ``k`` units nearest to it.

    >>> w = sw.nearest_neighbors(houses[["x", "y"]], 10, within=houses["beds"])
    >>> w = sw.nearest_neighbors(cities[["lon", "lat"]], 5, degrees=True)
    >>> km = sw.nearest_neighbors(cities[["lon", "lat"]], 30, degrees=True, distances=True)
    >>> W = sw.UnknownW(candidates=km, distance=km)

    Parameters
    ----------
    coords
        A table of coordinates, a GeoDataFrame or a GeoSeries, whose index gives the ids, or an array.
        Polygons stand at their centroids.
    k
        The number of neighbours.
    within
        A Series, matched by label, or an array. Neighbours then come from the units with the same value; in a
        group of at most ``k`` units, each is linked to all the others.
    degrees
        Whether the coordinates are longitude and latitude, so that distance runs along the globe. They come
        in that order, unless their names say otherwise. By default geometries follow their CRS, and columns
        are planar, with a warning if they look like degrees.
    distances
        True gives each link's length in place of the ones: in kilometres along the globe, or else in the
        unit of the coordinates. That is for ``UnknownW(distance=...)``. No two units may then coincide.

    Returns
    -------
    Weights
        A sparse matrix with ``k`` ones, or distances, in each row, and the ids.
    """
    check_count("k", k, 1)
    if not (degrees is None or isinstance(degrees, bool | np.bool_)):
        raise ValueError(f"degrees must be True or False, not {degrees!r}.")
    if not isinstance(distances, bool | np.bool_):
        raise ValueError(f"distances must be True or False, not {distances!r}.")
    labelled = isinstance(coords, pd.DataFrame | pd.Series)
    coords = as_pandas(coords)
    points = _points(coords)
    n = len(points)
    ids = unique_labels(coords.index, name="the index of coords") if labelled else pd.RangeIndex(n)
    if not (finite := np.isfinite(points).all(axis=1)).all():
        raise ValueError(f"The coordinates of {listing(ids[~finite])} are missing. Fill in or drop them.")
    if k >= n:
        raise ValueError(f"k={k} neighbours need more than {k} units, but coords has {n}. Use a smaller k.")
    check_limit(n * k, MAX_LINKS, f"k={k} would give", "links", "Use a smaller k.")
    if on_globe := _are_degrees(coords, points, degrees):
        points = _on_sphere(points[:, _lon_lat(coords)], ids)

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
    entries = _lengths(points, rows, columns, on_globe, ids) if distances else np.ones(len(rows))
    matrix = csr_array((entries, (rows, columns)), shape=(n, n))
    return Weights(matrix, ids if labelled else None, distances=bool(distances))


def _lengths(points: Array, rows: Array, columns: Array, on_globe: bool, ids: pd.Index) -> Array:
    """Of each link. To a sparse matrix, a length of zero would be no link."""
    straight = np.sqrt(sum((axis[rows] - axis[columns]) ** 2 for axis in points.T))
    if (together := straight == 0).any():
        raise ValueError(
            f"The distance is zero at {name_entries(rows[together], columns[together], ids)}, since those "
            "units have the same coordinates. Move them a little apart, or merge them."
        )
    return 2 * _EARTH_RADIUS * np.arcsin(np.minimum(straight / 2, 1)) if on_globe else straight


def _points(coords: Any) -> Array:
    if hasattr(coords, "geom_type"):
        centroids = coords.geometry.set_crs(None, allow_override=True).centroid
        return np.column_stack([centroids.x, centroids.y])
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


def _names(coords: Any) -> list[str]:
    """The names of the coordinates, in lower case and with ``centroidLon`` as two words."""
    columns = [] if hasattr(coords, "geom_type") else getattr(coords, "columns", [])
    return [re.sub(r"(?<=[a-z])(?=[A-Z])", "_", str(name)).lower() for name in columns]


def _are_degrees(coords: Any, points: Array, degrees: bool | None) -> bool:
    crs = coords.geometry.crs if hasattr(coords, "geom_type") else None
    if degrees and crs is not None and not crs.is_geographic:
        raise ValueError(f"degrees=True, but the geometries are projected, in {crs.name}. Leave it out.")
    if degrees and points.shape[1] != 2:
        raise ValueError(f"degrees=True takes two columns, longitude and latitude, not {points.shape[1]}.")
    if degrees is not None or crs is not None:
        return bool(crs.is_geographic if degrees is None and crs is not None else degrees)
    names = _names(coords)
    named = len(names) == 2 and any(map(_LONGITUDE.search, names)) and any(map(_LATITUDE.search, names))
    if named and not _off_globe(points[:, _lon_lat(coords)]).any():
        warn(
            f"The coordinates {listing(coords.columns)} look like degrees, but are taken as planar, which "
            "overstates distances from east to west. Pass degrees=True, or degrees=False if that is meant."
        )
    return False


def _lon_lat(coords: Any) -> list[int]:
    """The positions of longitude and latitude."""
    first, second = _names(coords) or ("", "")
    swapped = _LATITUDE.search(first) or _LONGITUDE.search(second) or (first, second) == ("y", "x")
    return [1, 0] if swapped else [0, 1]


def _off_globe(points: Array) -> Array:
    return np.asarray((np.abs(points) > [360, 90]).any(axis=1))


def _on_sphere(points: Array, ids: pd.Index) -> Array:
    """Chords of the unit sphere rank pairs as great circles do."""
    if (off := _off_globe(points)).any():
        lon, lat = points[off.argmax()]
        raise ValueError(
            f"The coordinates of {listing(ids[off])} are not degrees: the first has longitude {lon:g} and "
            f"latitude {lat:g}. Longitude comes first. For projected coordinates, pass degrees=False."
        )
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
