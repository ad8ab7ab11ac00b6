"""The sizes past which input is refused at once, where it would otherwise exhaust the memory slowly."""

from collections.abc import Mapping

MAX_ROWS = 20_000_000
#: Rows times columns of the regressors, or the entries of a dense matrix in a file: 2 GB of doubles.
MAX_VALUES = 250_000_000
MAX_FILE_BYTES = 250_000_000
MAX_LINKS = 100_000_000
#: A grid of over a million cells may have this many for each row of the table.
MAX_CELLS_PER_ROW = 20


def check_limit(size: int, limit: int, subject: str, things: str, way_out: str) -> None:
    """Refuse a size past its limit."""
    if size > limit:
        raise ValueError(f"{subject} {size:,} {things}, and the limit is {limit:,}. {way_out}")


def check_design_size(cells: int, widths: Mapping[str, int]) -> None:
    """Refuse terms that take too many columns. ``widths`` holds the most that each can take."""
    if widths:
        widest = max(widths, key=widths.__getitem__)
        way_out = (
            f"The term {widest!r} alone takes up to {widths[widest]:,} columns. For a dummy for each unit or "
            "period, use fixed_effects=, which needs no columns."
        )
        check_limit(cells * sum(widths.values()), MAX_VALUES, "The regressors would hold", "values", way_out)
