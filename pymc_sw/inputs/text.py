"""Text files as people and spreadsheets save them: encodings, separators and numbers."""

import codecs
import csv
import re
import unicodedata
from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import numpy as np

from pymc_sw._typing import Array
from pymc_sw.inputs.messages import warn

# UTF-32 comes first because its little-endian mark starts with that of UTF-16.
_MARKS = {
    (codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE): "utf-32",
    (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE): "utf-16",
    (codecs.BOM_UTF8,): "utf-8",
}
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_REMARK = re.compile(r'# |"?sep=.?"?\s*$')
_NUMBER = re.compile(r"(?i)[+-]?[.,]?\d[\d.,'\s]*(e[+-]?\d+)?|true|false")
_THOUSANDS_OR_DECIMAL = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")


class Row(NamedTuple):
    """The cells of one line, and its number in the file."""

    line: int
    cells: list[str]


class Table(NamedTuple):
    """A file's rows, with what is known of how it writes numbers."""

    rows: Sequence[Row]
    separator: str
    decimal: str | None

    def numbers(self, rows: Sequence[Row]) -> Array:
        """All cells of some rows as one flat array; one decimal mark holds for all of them."""
        return _parse_numbers(rows, self.decimal, self.separator)


def is_number(cell: str) -> bool:
    """Whether a cell looks like a weight, under either decimal mark."""
    return bool(_NUMBER.fullmatch(cell))


def is_zero(cell: str) -> bool:
    """Whether a cell holds no value other than zero."""
    return not re.match(r"(?i)true|[^e]*[1-9]", cell)


def read_lines(path: Path, encoding: str | None) -> list[str]:
    """The file's lines. Without ``encoding``: what the file marks, else UTF-8, else Windows-1252."""
    raw = path.read_bytes()
    guessed = False
    if encoding is None:
        encoding = next((name for marks, name in _MARKS.items() if raw.startswith(marks)), None)
    if encoding is None and raw.count(0) > len(raw) // 4:
        encoding = "utf-16-le" if raw[1::2].count(0) > raw[::2].count(0) else "utf-16-be"
    if encoding is None:
        # Accents in a legacy code page are invalid UTF-8; a file that also has valid ones is damaged.
        valid = raw.decode("utf-8", errors="ignore")
        guessed = valid.isascii() and not raw.isascii()
        encoding = "cp1252" if guessed else "utf-8"
    text = unicodedata.normalize("NFC", raw.decode(encoding, errors="replace"))
    if _CONTROL.search(text):
        raise ValueError(
            "This is not a text file. Save the weights as CSV, or name a binary format with format=."
        )
    lines = re.split(r"\r*\n|\r", text.replace("\ufeff", "").rstrip("\x1a"))
    if "\ufffd" in text:
        line = next(number for number, line in enumerate(lines, start=1) if "\ufffd" in line)
        raise ValueError(f"Line {line} is not valid {encoding}. Pass encoding=, such as 'cp1250' or 'cp932'.")
    if guessed and (word := re.search(r"\w*[^\x00-\x7f]\w*", text)):
        warn(
            f"{path.name} is not UTF-8 and was read as Windows-1252, which gives {word[0]!r}. "
            "Pass encoding= to confirm or correct that."
        )
    return lines


def split_words(lines: Sequence[str]) -> list[Row]:
    """The lines that are not blank, split at white space."""
    rows = (Row(number, line.replace(";", " ").split()) for number, line in enumerate(lines, start=1))
    return [row for row in rows if row.cells and row.cells[0] != "#"]


def split_cells(lines: Sequence[str]) -> tuple[list[Row], str]:
    """The rows that are not blank, without empty cells at their ends, and the separator."""
    # Comments and Excel's "sep=;" are blanked, not removed, so that line numbers hold.
    lines = ["" if _REMARK.match(line) else line for line in lines]
    sample = [re.sub(r'"[^"]*"', "_", line) for line in list(filter(str.strip, lines))[-20:]]
    counts = {mark: Counter(line.count(mark) for line in sample if mark in line) for mark in "\t;|,"}
    frequent = [mark for mark in counts if 2 * counts[mark].total() > len(sample)]
    # The mark that splits the most lines alike wins. The comma loses ties: it may be a decimal mark.
    separator = max(frequent, key=lambda mark: max(counts[mark].values()), default=" ")
    if separator == " ":
        lines = [line.strip() for line in lines]
    reader = csv.reader((line + "\n" for line in lines), delimiter=separator, skipinitialspace=True)
    rows = []
    for raw in reader:
        cells = [cell.strip() for cell in raw]
        while cells and not cells[-1]:
            cells.pop()
        if cells:
            rows.append(Row(reader.line_num, cells))
    return rows, separator


def _parse_numbers(rows: Sequence[Row], decimal: str | None, separator: str) -> Array:
    first_line: dict[str, int] = {}
    for row in reversed(rows):
        first_line.update(dict.fromkeys(row.cells, row.line))
    decimal = decimal or _decimal_mark(first_line, separator)
    grouping = "[ '\u00a0\u202f\u2019" + ("," if decimal == "." else ".") + "]"
    number = re.compile(
        rf"[+-]?(?=[{decimal}]?\d)(\d*|[1-9]\d{{0,2}}({grouping}\d{{3}})+)([{decimal}]\d*)?([eE][+-]?\d+)?"
    )
    values = {}
    for cell, line in sorted(first_line.items(), key=lambda item: item[1]):
        if cell.lower() in ("true", "false"):
            values[cell] = float(cell.lower() == "true")
        elif number.fullmatch(cell):
            values[cell] = float(re.sub(grouping, "", cell).replace(",", "."))
        else:
            raise ValueError(
                f"Line {line} has {repr(cell) if cell else 'an empty cell'} where a weight belongs. Write a "
                f"number, with {decimal!r} as the decimal mark throughout, and 0 for no link."
            )
    return np.array([values[cell] for row in rows for cell in row.cells], dtype=np.float64)


def _decimal_mark(first_line: dict[str, int], separator: str) -> str:
    usual = "," if separator == ";" else "."
    doubtful = None
    for cell in first_line:
        if not (marks := re.findall(r"[.,]", cell)) or not re.search(r"\d", cell):
            continue
        if not _THOUSANDS_OR_DECIMAL.fullmatch(cell):
            # The last mark is the decimal one, unless it is repeated.
            return marks[-1] if marks.count(marks[-1]) == 1 else ".,".replace(marks[-1], "")
        if marks[0] != usual:
            doubtful = cell
    if doubtful:
        raise ValueError(
            f"The weight {doubtful!r} on line {first_line[doubtful]} is ambiguous: its mark could set off "
            "decimals or thousands. Pass decimal='.' or decimal=','."
        )
    return usual
