"""Reports and numbers as people read them: in a terminal, in a notebook, or in a table's cell."""

import html
import textwrap
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd


class Page(NamedTuple):
    """A report's parts, in their order. All are plain text, which no form reads as markup."""

    verdict: str
    #: Lines between the verdict and the table.
    lead: list[str]
    table: pd.DataFrame
    #: Keywords that ``to_string`` and ``to_html`` share.
    style: Mapping[str, Any]
    #: Lines under the table.
    facts: list[str]
    notes: list[str]

    def text(self) -> str:
        notes = [textwrap.fill(note, 100, initial_indent="- ", subsequent_indent="  ") for note in self.notes]
        lines = [self.verdict, *self.lead, "", self.table.to_string(**self.style), "", *self.facts, *notes]
        return "\n".join(lines).strip()

    def html(self) -> str:
        def tagged(tag: str, lines: list[str]) -> str:
            return "".join(f"<{tag}>{html.escape(line)}</{tag}>" for line in lines)

        parts = [
            f"<p>{tagged('strong', [self.verdict])}</p>{tagged('p', self.lead)}",
            self.table.to_html(border=0, **self.style),
            tagged("p", self.facts),
            f"<ul>{tagged('li', self.notes)}</ul>" * bool(self.notes),
        ]
        return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Report:
    """Prints its ``_page``."""

    def _page(self) -> Page:
        raise NotImplementedError

    def __repr__(self) -> str:
        return self._page().text()

    def _repr_html_(self) -> str:
        return self._page().html()


def in_figures(mean: float, sd: float, lower: float, upper: float, *, digits: int | None = None) -> str:
    """An estimate and its interval, with so many decimals, or else to the second digit of the sd."""
    if digits is None:
        digits = max(0, 1 - int(np.floor(np.log10(sd)))) if sd > 0 else 2
    return f"{mean:z.{digits}f} [{lower:z.{digits}f}, {upper:z.{digits}f}]"
