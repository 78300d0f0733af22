"""Finding the titles and the rows in a table, as a spreadsheet or a script saves it."""

import csv
import re
import unicodedata
from collections.abc import Callable, Collection, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

from aiida_tdagwph.errors import InputError
from aiida_tdagwph.formats.spreadsheets.titles import is_remark, is_time, is_unit, title_words
from aiida_tdagwph.formats.text import read_text

MOST_BYTES = 250_000_000
MOST_LINES = 2_000_000
MOST_CELLS = 20_000_000
LONGEST_LINE = 20_000  # characters
HEAD = 1000  # lines, within which the numbers begin
DELIMITERS = ("\t", ";", "|", ",", " ")

SPACED_NUMBER = re.compile(r"[+-]?[1-9]\d{0,2}([ '’]\d{3})+([.,]\d*)?")  # with its thousands set apart
_NUMBER = re.compile(r"[+-]?(\d[\d.,]*|[.,]\d+)([ed][+-]?\d+)?", re.IGNORECASE)
_COMMENT = re.compile(r'\s*"?(#(?![A-Z/0]+[!?]|N/A)|%|!|//)')  # and not a spreadsheet's #DIV/0! in place of a time
_RULE = re.compile(r'[\s,;|:"=_-]*$|\s*```')  # an empty row, a line drawn in text, or a code fence
_TWO_NUMBERS = re.compile(r"\d *[,;|\t] *[+-]?\.?\d")
_FACTOR = re.compile(r"(?<![a-z])[x×*] ?\d|\d ?[x×](?![a-z])|\de[+-]?\d|10 ?\^|/ ?\d{2}|%", re.IGNORECASE)
_SPELLED_UNIT = re.compile(r"\b(units?|per|counts|seconds)\b|/", re.IGNORECASE)
Line = tuple[int, str]  # with its number in the file


@dataclass(frozen=True, eq=False)
class Sheet:
    """A table whose cells are still text."""

    titles: list[str]  # with whatever a row of units adds, in brackets
    rows: list[tuple[str, ...]]  # none is shorter than the titles
    lines: list[int]  # of the rows in the file
    notes: list[Line]  # the text above the table, and its comments
    captions: list[str]  # what a row of free text below the header says of each column

    def column(self, place: int) -> list[str]:
        """Its cells."""
        return [row[place].strip() for row in self.rows]

    def has_numbers(self, place: int) -> bool:
        """Whether a column holds more than remarks."""
        return not is_remark(self.titles[place]) and any(is_number(row[place]) for row in self.rows)


def is_number(cell: str) -> bool:
    """With either decimal mark."""
    return bool(_NUMBER.fullmatch(cell.strip()) or SPACED_NUMBER.fullmatch(cell.strip()))


@contextmanager
def open_sheet(path: Path, is_value: Callable[[str], bool], example: str, unheaded: Sequence[str]) -> Iterator[Sheet]:
    """The header is the row that names a time and, by `is_value`, something else. Above it may be anything.

    A table without one may have the columns `unheaded`. The `example` ends the complaint about a missing header.
    Any `InputError` raised within gains the file's name.
    """
    text = read_text(path, MOST_BYTES)
    try:
        yield _split(_lines(text), is_value, example, unheaded)
    except InputError as error:
        raise InputError(f"{path}: {error}") from error


def check_unused(sheet: Sheet, used: Collection[int]) -> None:
    """Refuse what stands outside the columns `used`, if it could change the meaning of those."""
    width, first_title = len(sheet.titles), next(place for place, title in enumerate(sheet.titles) if title)
    for place, title in enumerate(sheet.titles):
        if place in used:
            continue
        if not title and place > first_title and sheet.has_numbers(place):  # those before it number the rows
            raise InputError(f"column {place + 1} has numbers but no title; with decimal commas, separate cells by ;")
        if {"unit", "units"} & set(title_words(title.partition("(")[0])) or is_unit(sheet.rows[0][place]):
            raise InputError(f'column {place + 1} gives units; put each in its column\'s title, as in "time (ps)"')
    for line, row in zip(sheet.lines, sheet.rows, strict=True):
        if len(row) > width and (surplus := [cell for cell in row[width:] if cell.strip()]):
            # A remark may run on over separators. But where a number stands in its place, the cells have slipped.
            slipped = is_number(surplus[0]) or is_unit(surplus[0]) if width - 1 in used else is_number(row[width - 1])
            if slipped:
                raise InputError(f"line {line} has more cells than the header; with decimal commas, separate them by ;")


def _lines(text: str) -> list[Line]:
    """Those that hold anything, within the limits of size."""
    if (count := text.count("\n")) > MOST_LINES + HEAD:
        raise InputError(f"it has {count:,} lines, and a table may have {MOST_LINES:,} rows; keep fewer times")
    lines = unicodedata.normalize("NFKC", text).replace("−", "-").replace("\u200b", "").split("\n")
    if (longest := max(map(len, lines))) > LONGEST_LINE:
        raise InputError(f"a line has {longest:,} characters, and may have {LONGEST_LINE:,}; give each time a row")
    for start in (n for n, line in enumerate(lines) if line.count('"') % 2) if '"' in text else ():
        _join_quoted(lines, start)
    return [(number, line) for number, line in enumerate(lines, start=1) if not _RULE.match(line)]


def _join_quoted(lines: list[str], start: int) -> None:
    """A cell in quotes may run over several lines. A stray quotation mark must not swallow rows of numbers."""
    opening = lines[start].rpartition('"')
    stop = next((n for n in range(start + 1, min(start + 20, len(lines))) if lines[n].count('"') % 2), None)
    if stop is None or opening[0].rstrip(" ")[-1:] not in ("", *DELIMITERS) or _COMMENT.match(lines[start]):
        return
    if not any(map(_TWO_NUMBERS.search, [opening[2], *lines[start + 1 : stop], lines[stop].partition('"')[0]])):
        lines[start : stop + 1] = [" ".join(lines[start : stop + 1]), *[""] * (stop - start)]


def _split(lines: list[Line], is_value: Callable[[str], bool], example: str, unheaded: Sequence[str]) -> Sheet:
    head = lines[:HEAD]
    delimiters = _delimiters(head)
    searches = [(mark, mark, is_value) for mark in delimiters]
    searches += [(delimiters[0], mark, is_value) for mark in DELIMITERS]  # a script may separate its titles otherwise
    searches += [(mark, mark, bool) for mark in delimiters]  # the caller will say what the other titles lack
    for delimiter, separator, test in searches:
        if found := _find_header(head, delimiter, separator, test):
            break
    notes: list[Line] = []
    captions: list[str] = []
    if found is None:
        delimiter = delimiters[0]
        top = start = next(n for n, (_, line) in enumerate(head) if _is_row(line, delimiter))
        width = max(
            n for _, line in head[start:] for n, cell in enumerate(_cells(line, delimiter), 1) if is_number(cell)
        )
        above = _title_cells(head[start - 1][1], delimiter) if start else []
        if sum(map(bool, above)) >= width or width > len(unheaded):
            raise InputError(f'no column is headed "time" or "delay"; {example}')
        titles = list(unheaded[:width])
    else:
        top, start = found
        width = len(_cells(head[start][1], delimiter))
        titles, notes, captions = _titles(head[top:start], separator, width)
        if separator != delimiter and len(titles) != width:
            raise InputError(f"line {head[top][0]} has {len(titles)} titles for {width} columns; {example}")
    # In a first column of text, a mark such as # begins a label or a remark, and not a comment.
    labelled = not is_time(titles[0]) and not is_number(_cells(head[start][1], delimiter)[0])
    body: list[Line] = []
    for place, line in enumerate(lines[top:], start=top):
        if not _COMMENT.match(line[1]):
            body += [line] if place >= start else []
        elif labelled and sum(map(is_number, _cells(line[1], delimiter)[1:])) >= 2:
            body.append(line)
        elif place >= start:
            notes.append(line)
    rows = _rows(body, delimiter, titles)
    return Sheet(titles, rows, [number for number, _ in body], [*head[:top], *notes], captions)


def _delimiters(head: list[Line]) -> list[str]:
    """Those that make rows of numbers of the lines, the likeliest first."""
    counts = {mark: sum(_is_row(line, mark) for _, line in head[-100:]) for mark in DELIMITERS}
    if not any(counts.values()):
        where = f" in its first {HEAD} lines" * (len(head) == HEAD)
        last = f'; line {head[-1][0]} reads "{head[-1][1][:60]}"' if head else ""
        raise InputError(f"no row holds both a time and a value as plain numbers{where}{last}")
    return [mark for mark, count in counts.items() if 2 * count >= max(counts.values())]


def _is_row(line: str, delimiter: str) -> bool:
    return not _COMMENT.match(line) and sum(map(is_number, _cells(line, delimiter))) >= 2


def _find_header(
    head: list[Line], delimiter: str, separator: str, is_value: Callable[[str], bool]
) -> tuple[int, int] | None:
    """The places of the header and of the first row. Of several headers in a row the last holds, unless a comment."""
    top, time = None, 0
    for place, (_, line) in enumerate(head):
        comment, cells = _COMMENT.match(line), _cells(line, delimiter)
        if top is not None and not comment and is_number("".join(cells[time : time + 1])):
            rows = (n for n in range(top + 1, place) if _is_damaged_row(head[n][1], delimiter))
            return top, next(rows, place)
        if _is_row(line, delimiter) and not re.search(r"[^\W\d_eE]", line):
            continue
        if separator == " " != delimiter and delimiter in line:  # then the spaces are within its titles
            continue
        titles = _title_cells(line, separator)
        times = [n for n, title in enumerate(titles) if is_time(title)]
        named = times and any(is_value(title) for n, title in enumerate(titles) if title and n != times[0])
        if named and not (comment and top is not None and not _COMMENT.match(head[top][1])):
            top, time = place, times[0] if separator != " " else 0
    if top is None:
        return None
    # No time is a number. The reader of the cells will say what is wrong with them.
    return next(((top, n) for n in range(top + 1, len(head)) if _is_damaged_row(head[n][1], delimiter)), None)


def _is_damaged_row(line: str, delimiter: str) -> bool:
    """Whether a line below the header has numbers and so is no row of units, though it lacks a time."""
    cells = _cells(line, delimiter)
    return not _COMMENT.match(line) and any(map(is_number, cells)) and not any(map(is_unit, cells))


def _titles(lines: list[Line], separator: str, width: int) -> tuple[list[str], list[Line], list[str]]:
    """The header joined with the rows of units below it, the comments among those, and the columns' captions."""
    titles, notes = _title_cells(lines[0][1], separator, width), []
    captions, has_units = [""] * len(titles), False
    for number, line in lines[1:]:
        units = _title_cells(line, separator, width, units=True)
        aligned = len(units) == len(titles) or (separator != " " and not any(units[len(titles) :]))
        if _COMMENT.match(line) and not (len(units) == len(titles) and any(map(is_unit, units))):
            notes.append((number, line))
        elif aligned and _is_captions(titles, units, has_units):
            notes.append((number, line))
            captions = [f"{old} {new}".strip() for old, new in zip(captions, units + [""] * len(titles), strict=False)]
        elif not aligned:
            raise InputError(f"line {number} does not give one unit for each column; put the units in the titles")
        else:
            has_units = True
            units += [""] * len(titles)
            titles = [
                f"{title} ({unit.strip('()[]')})"
                if title and unit.strip("()[]- ").lower() not in ("", "nan")
                else title
                for title, unit in zip(titles, units, strict=False)
            ]
    return titles, notes, captions


def _is_captions(titles: list[str], cells: list[str], below_units: bool) -> bool:
    """Whether a row is free text, as Origin writes below its units. No unit, factor or time is passed over."""
    if any(is_unit(cell) or _FACTOR.search(cell) for cell in cells):
        return False
    if any(is_time(title) and re.match(r"\W*\d", cell) for title, cell in zip(titles, cells, strict=False)):
        return False
    return below_units or all(len(cell.split()) > 1 and not _SPELLED_UNIT.search(cell) for cell in cells if cell)


def _title_cells(line: str, separator: str, width: int = 0, units: bool = False) -> list[str]:
    line = re.sub(r'^( *"?)(#+|%+|!|//) *', r"\1", line) if _COMMENT.match(line) else line
    if separator != " " or '"' in line:
        return [cell.strip() for cell in _cells(line, separator)]
    if len(spaced := re.split(r"\s{2,}|\t", line.strip())) == width:
        return spaced
    return line.split() if units else re.findall(r"\S+(?:\s+[(\[][^)\]]*[)\]]|\s+(?:/|in)\s+\S+)?", line)


def _cells(line: str, delimiter: str) -> list[str]:
    if '"' in line:
        line = " ".join(line.split()) if delimiter == " " else line
        return next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return line.split() if delimiter == " " else line.split(delimiter)


def _rows(body: list[Line], delimiter: str, titles: list[str]) -> list[tuple[str, ...]]:
    rows, total, width = [], 0, len(titles)
    # Between spaces an empty cell leaves no trace, so only remarks at the end of a row may be missing.
    least = width - is_remark(titles[-1]) if delimiter == " " else 0
    for number, line in body:
        cells = _cells(line, delimiter)
        if len(cells) < least:
            raise InputError(
                f"line {number} has {len(cells)} cells under {width} titles, and spaces do not show which belongs "
                "to which; separate the cells by commas or tabs"
            )
        rows.append((*cells, *[""] * (width - len(cells))))
        if (total := total + len(rows[-1])) > MOST_CELLS:
            raise InputError(f"it has more than the {MOST_CELLS:,} cells that a table may have; keep fewer columns")
    return rows
