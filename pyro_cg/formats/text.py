"""Tables of numbers in text, as people, spreadsheets and programs save them."""

import codecs
import csv
import re
from collections.abc import Callable, Iterator
from io import StringIO
from itertools import chain, islice
from typing import NamedTuple

import numpy as np

from pyro_cg.errors import InputError
from pyro_cg.limits import check_limit

_NUMBER = re.compile(r"[+-]?(\d+[.]?\d*|\d*[.,]\d+)([eEdD][+-]?\d+)?", re.ASCII)
_COMMENT = ("#", "%", "//", "!")
_UNIT = re.compile(r"\s*[(\[]([^)\]]*)[)\]]")
_DELIMITERS = (";", "\t", ",", "|", " ")
_PREVIEW = 500  # lines from which the layout is found


class Table(NamedTuple):
    """Columns by their meaning, or by their position if there is no header; and line numbers."""

    columns: dict[str, np.ndarray] | np.ndarray
    lines: np.ndarray


def decode(raw: bytes) -> str:
    """Text from bytes. Digits are the same in every code page, so a wrong guess harms no number."""
    encoding = "utf-8-sig"
    if raw.startswith((codecs.BOM_UTF32_LE, codecs.BOM_UTF32_BE)):
        encoding = "utf-32"
    elif raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)):
        encoding = "utf-16"
    elif raw[:200].count(0) > len(raw[:200]) / 3:
        encoding = "utf-16-be" if raw[:200:2].count(0) > raw[1:200:2].count(0) else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if re.search("[\0-\x08]", text[:4096]):
        raise InputError("is not text; save it as CSV, or see the documentation for other formats")
    return text.rstrip("\x1a")


def read_table(text: str, meaning: Callable[[str], str | None], max_rows: int) -> Table:
    """Parse a table whose header, if any, names x and y. `meaning` names the wanted columns."""
    check_limit(
        "the number of lines", max(map(text.count, "\n\r")), 2 * max_rows, "save a part of it"
    )
    lines = (
        (n, line.rstrip()) for n, line in enumerate(StringIO(text, newline=None), 1) if line.strip()
    )
    preview = list(islice(lines, _PREVIEW))
    delimiter = max(_DELIMITERS, key=lambda d: sum(_numbers(_split(t, d)) >= 3 for _, t in preview))
    start = next((k for k, (_, t) in enumerate(preview) if _is_data(t, delimiter)), len(preview))
    header = _find_header(preview[:start], delimiter, meaning)
    if header is None and start == len(preview):
        raise InputError("has no rows of three or more numbers; check that it is the right file")
    rows = _rows(chain(preview[start:], lines), delimiter)
    first = next(rows, None)
    if first is None:
        assert header is not None
        if any(n > header[0] and not _is_comment(line) for n, line in preview):
            raise InputError(f"the rows below line {header[0]} have too few numbers; complete them")
        return Table({key: np.empty(0) for key in header[1] if key}, np.empty(0, int))

    width, keys = len(first[1]), header[1] if header else []
    if header and len(keys) == width - 1 and _is_index(first[1][0]):
        keys = [None, *keys]  # row names, for which R writes no heading
    if header and (len(keys) < width or any(keys[width:])):
        raise InputError(
            f"line {header[0]} names {len(keys)} columns, but line {first[0]} has {width}; with "
            "decimal commas, separate the columns by semicolons"
        )
    _check_skipped(preview[:start], delimiter, width, header is not None)
    wanted = (
        [k for k, key in enumerate(keys) if key]
        if header
        else [k for k in range(width) if first[1][k] or any(first[1][:k])]
    )
    numbers, values = _parse(chain([first], rows), wanted, max(width, len(keys)))
    return Table(
        {str(keys[k]): v for k, v in zip(wanted, values.T, strict=True)} if header else values,
        numbers,
    )


def _split(line: str, delimiter: str) -> list[str]:
    line = re.split(r"\s#", line)[0].replace("\u2212", "-")
    if delimiter == " ":
        fields = line.split()
    else:
        fields = next(csv.reader([line[:100_000]], delimiter=delimiter, skipinitialspace=True), [])
    fields = [field.strip().strip("\"'").strip() for field in fields]
    while fields and not fields[-1]:
        fields.pop()
    return fields


def _numbers(fields: list[str]) -> int:
    return sum(bool(_NUMBER.fullmatch(field)) for field in fields)


def _is_index(field: str) -> bool:
    return field.isdigit() or not _NUMBER.fullmatch(field)


def _is_comment(line: str) -> bool:
    return line.lstrip(' \t"\ufeff').startswith(_COMMENT) and not line.lstrip('"').startswith(
        ("#N/A", "#VALUE", "#DIV", "#REF")
    )


def _is_data(line: str, delimiter: str) -> bool:
    fields = [field for field in _split(line, delimiter) if field]
    if _is_comment(line) or fields == ["0", "1", "2"]:  # the headings that pandas makes up
        return False
    count = _numbers(fields)
    return count >= 3 and (delimiter != " " or count >= len(fields) - 1)


def _find_header(
    lines: list[tuple[int, str]], delimiter: str, meaning: Callable[[str], str | None]
) -> tuple[int, list[str | None]] | None:
    """The last line above the data that names x and y; it may be a comment."""
    for number, line in reversed(lines):
        bare = re.sub(r"^\s*[#%/!]+\s*(?![,;])(columns?\s*:)?", "", line, flags=re.IGNORECASE)
        for separator in (delimiter, *_DELIMITERS):
            keys = [
                meaning(field)
                for field in _split(_UNIT.sub("", bare).replace(" #", " n"), separator)
            ]
            if "x" not in keys or "y" not in keys:
                continue
            if repeated := {key for key in keys if key and keys.count(key) > 1}:
                raise InputError(
                    f"line {number} names {repeated.pop()} twice; keep one such column"
                )
            fields = _split(re.sub(r"\s+(?=[(\[])", "", bare), separator)
            units = {
                unit.strip()
                for field in fields
                if meaning(_UNIT.sub("", field)) in ("x", "y", "radius", "diameter")
                for unit in _UNIT.findall(field) or re.findall(r"[_ /]([nuµμcm]?m|px)$", field)
            }
            if len(units) > 1:
                raise InputError(f"line {number} mixes the units {sorted(units)}; convert to one")
            return number, keys
        fields = _split(_UNIT.sub("", bare), delimiter)
        if (
            len(fields) >= 3
            and not _is_comment(line)
            and delimiter != " "
            and any(map(meaning, fields))
        ):
            raise InputError(f"cannot tell the columns {fields} of line {number}; name x and y")
    return None


def _check_skipped(lines: list[tuple[int, str]], delimiter: str, width: int, named: bool) -> None:
    """A damaged first row, or a header in unknown words, must not pass for a title."""
    for number, line in lines:
        fields = _split(line, delimiter)
        if _is_comment(line) or [field for field in fields if field] == ["0", "1", "2"]:
            continue
        if _numbers(fields) >= 2 and len(fields) <= width and not all(map(_is_index, fields)):
            raise InputError(
                f"line {number} has too few numbers: {line[:60]!r}; complete or remove it"
            )
        if not named and delimiter != " " and len(fields) == width and all(fields[1:]):
            raise InputError(f"cannot tell the columns {fields} of line {number}; name x and y")


def _rows(lines: Iterator[tuple[int, str]], delimiter: str) -> Iterator[tuple[int, list[str]]]:
    for number, line in lines:
        if not _is_comment(line) and (fields := _split(line, delimiter)):
            yield number, fields


def _parse(
    rows: Iterator[tuple[int, list[str]]], wanted: list[int], width: int
) -> tuple[np.ndarray, np.ndarray]:
    numbers, values, marks = [], [], {}
    for number, fields in rows:
        if not wanted[-1] < len(fields) <= width:
            raise InputError(
                f"line {number} has {len(fields)} columns, not {width}; correct or remove it"
            )
        numbers.append(number)
        for field in (fields[k] for k in wanted):
            if not _NUMBER.fullmatch(field):
                raise InputError(
                    f"line {number}: {field[:30]!r} is not a plain, finite number; correct it"
                )
            if "," in field or "." in field:
                marks["," in field] = f"{field!r} (line {number})"
            values.append(float(field.replace(",", ".").lower().replace("d", "e")))
    if len(marks) > 1:
        raise InputError(
            f"{marks[True]} and {marks[False]} mix decimal commas and points; use one, and no "
            "thousands separators"
        )
    return np.array(numbers), np.array(values).reshape(len(numbers), -1)
