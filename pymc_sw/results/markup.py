"""A table of text whose labels stay text in LaTeX, HTML and Markdown."""

import re
from pathlib import Path
from typing import Any

import pandas as pd

_LATEX = {character: f"\\{character}" for character in "&%$#_{}"}
_LATEX |= {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}"}
_LATEX |= {"<": r"\textless{}", ">": r"\textgreater{}", "|": r"\textbar{}", "`": r"\textasciigrave{}"}
_LATEX |= {'"': r"\texttt{\char34}", "\n": " "}
_ESTIMATE = re.compile(r"(\S+) (\[\S+, \S+\])")


class TextTable(pd.DataFrame):
    """A ``DataFrame`` that escapes what it writes. pandas does so for HTML alone."""

    @property
    def _constructor(self) -> type["TextTable"]:
        return TextTable

    def to_latex(self, buf: Any = None, **kwargs: Any) -> str | None:
        """As ``DataFrame.to_latex``, with each interval under its estimate. It needs the package booktabs.

        ``escape=False`` leaves the labels as they are, for those that you have written in LaTeX.
        """
        label = _latex if kwargs.pop("escape", True) else str
        labels, rows = [], []
        for name, cells in zip(self.index, self.to_numpy().astype(str).tolist(), strict=True):
            parts = [found.groups() if (found := _ESTIMATE.fullmatch(cell)) else (cell, "") for cell in cells]
            lines = [line for i, line in enumerate(zip(*parts, strict=True)) if not i or any(line)]
            rows += [[re.sub(r"(?<![^\[ ])-(?=\d)", "$-$", _latex(cell)) for cell in line] for line in lines]
            # After the end of a row, LaTeX would read a first "[" or "*" as its option.
            labels += [re.sub(r"^(?=[\[*])", "{}", label(name)), ""][: len(lines)]
        frame = pd.DataFrame(rows, labels, [label(name) for name in self.columns])
        options = {"column_format": "l" + "c" * len(self.columns)} | kwargs
        return frame.to_latex(buf, escape=False, **options)

    def to_markdown(self, buf: Any = None) -> str | None:
        """A pipe table, returned or written to the path or file ``buf``."""
        rows = [["", *self.columns], *self.itertuples()]
        cells = [[_markdown(cell) for cell in row] for row in rows]
        widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
        cells.insert(1, ["-" * widths[0], *("-" * (width - 1) + ":" for width in widths[1:])])
        text = "".join(f"| {' | '.join(map(str.ljust, row, widths))} |\n" for row in cells)
        if buf is None:
            return text
        if hasattr(buf, "write"):
            buf.write(text)
        else:
            Path(buf).write_text(text, encoding="utf-8")
        return None

    def _repr_html_(self) -> str:
        """All rows, and no label is read as mathematics."""
        return f'<div class="tex2jax_ignore mathjax_ignore">{self.to_html(border=0)}</div>'


def _latex(text: Any) -> str:
    return "".join(_LATEX.get(character, character) for character in str(text))


def _markdown(text: Any) -> str:
    """Brackets are markup only where a link's address or reference follows."""
    return re.sub(r"[\\`*_<>&|~$]|\](?=[(\[])", r"\\\g<0>", str(text).replace("\n", " "))
