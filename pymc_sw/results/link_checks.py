"""Whether chains agree on the links, and whether the data could speak about them, at any size."""

from typing import Any, NamedTuple

import numpy as np

from pymc_sw._draws import batches
from pymc_sw._typing import Array
from pymc_sw.results.graphs import Graphs, graph_statistics

MOST_LINK_GAP, MOVED = 0.3, 0.25
#: Among many links a few are always slow. One in this many of a graph's links may have a wider gap.
_TOLERATED = 500
#: Empty rows are blamed if chains differ on so many, and those hold this share of the disputed links.
_FEWEST_TORN_ROWS, _TORN_SHARE = 3, 0.25
#: R-hat is too noisy with fewer graphs from each chain.
_FEWEST_GRAPHS = 100
#: A row is crowded if it uses this share of its candidates, and so many rows must be for a warning.
_CROWDED, _CROWDED_ROWS = 0.7, 0.25
#: The attribute of ``link_summary`` for the correlation of errors just beyond the candidates, if significant.
BEYOND = "correlation_beyond_candidates"


class LinkFindings(NamedTuple):
    """The fields are those of a ``Diagnosis``."""

    link_gap: float | None
    worst_link: tuple[Any, Any] | None
    links_moved: int | None
    problems: list[str]
    cautions: list[str]


def tolerated_links(probability: Array) -> int:
    """How many links may disagree between chains with these (chain, ...) probabilities."""
    return int(probability.sum() / len(probability) / _TOLERATED)


def graph_summaries(graphs: Graphs) -> dict[str, Array]:
    """(chain, draw) series, whose R-hat says whether the chains draw the same kind of graph."""
    omega, mean = graphs.draws.to_numpy(), graphs.probability.mean(0).astype(np.float32)
    if "links" in graphs.summary:
        names = graph_statistics(omega[0, 0], graphs.links)
        series = {name: graphs.summary[name].to_numpy() for name in names}
    else:
        found = [[graph_statistics(graph, graphs.links) for graph in chain] for chain in omega]
        series = {name: np.array([[draw[name] for draw in chain] for chain in found]) for name in found[0][0]}
    if omega.shape[1] >= min(_FEWEST_GRAPHS, series["links"].shape[1]):
        parts = (omega[:, batch] for batch in batches(omega.shape[1], len(omega) * mean.size))
        series["distance to the mean graph"] = np.hstack([np.abs(part - mean).sum((2, 3)) for part in parts])
    return {name.replace("_", " "): values for name, values in series.items()}


def check_links(graphs: Graphs, remedy: str) -> LinkFindings:
    probability, moved, cautions = graphs.probability, None, []
    if "prior" in graphs.summary:
        prior = graphs.summary["prior"].to_numpy()
        moved = int((np.abs(probability.mean(0) - prior) >= MOVED).sum())
        if moved < graphs.links.n / 20 and ((prior > 0) & (prior < 1)).any():
            cautions.append(
                "The data hardly moved the links from their prior, so they say little about who influences "
                "whom. That takes more periods or stronger dependence; or narrow the candidates with p= or "
                "distance=."
            )
    cautions += _narrowness(graphs)
    if len(probability) == 1:
        alone = "One chain cannot show that the links have converged: it may sit in one of many modes."
        return LinkFindings(None, None, moved, [f"{alone} Run four."], cautions)

    gaps, problems = np.ptp(probability, axis=0), []
    i, slot = np.unravel_index(gaps.argmax(), gaps.shape)
    disputed, worst = gaps > MOST_LINK_GAP, (graphs.units[i], graphs.units[graphs.links.positions[i, slot]])
    if (wide := disputed.sum()) > tolerated_links(probability):
        problems = [
            f"The chains found different networks: {wide} link probabilities differ between them by more "
            f"than {MOST_LINK_GAP}, and one by {gaps.max():.2f}. Do not report these links. {remedy}",
            *_empty_rows(graphs, disputed),
        ]
    return LinkFindings(float(gaps.max()), worst, moved, problems, cautions)


def _empty_rows(graphs: Graphs, disputed: Array) -> list[str]:
    empty = (~graphs.draws.to_numpy().any(3)).mean(1)
    torn = np.ptp(empty, axis=0) > MOST_LINK_GAP
    if torn.sum() < _FEWEST_TORN_ROWS or disputed[torn].sum() < _TORN_SHARE * disputed.sum():
        return []
    return [
        f"Some chains leave {torn.sum()} units without neighbours, and others do not. Beside time effects or "
        "factors, such units can stand in for a common shock. UnknownW(min_neighbors=1) rules that out."
    ]


def _narrowness(graphs: Graphs) -> list[str]:
    if graphs.links.complete:
        return []
    counts, sizes = graphs.probability.mean(0).sum(1), graphs.links.sizes
    crowded, signs = (counts > _CROWDED * sizes).mean(), []
    if crowded > _CROWDED_ROWS:
        signs.append(f"{crowded:.0%} of the units are linked to nearly all of theirs")
    if correlation := graphs.summary.attrs.get(BEYOND):
        signs.append(f"the errors of units just beyond them have a correlation of {correlation:.2f}")
    note = (
        f"The candidates seem too narrow: {', and '.join(signs)}. Links outside them cannot be found, and "
        "others may stand in for those. Fit again with more candidates, or model what whole regions share "
        "with time_groups= or factors=."
    )
    return [note] if signs else []
