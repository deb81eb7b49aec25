"""JSON documents and JSON Lines."""

import json
import re
from collections.abc import Callable, Iterator
from typing import Any

from opal_lib.columns.answers import names_a_suggestion
from opal_lib.tables.block import Block, Contents
from opal_lib.tables.cells import cell_text
from opal_lib.tables.exports.answers import fields_of
from opal_lib.tables.structure.fields import plain_names
from opal_lib.tables.structure.records import NumberedRecord, block_of_records
from opal_lib.tables.table import MissingColumns, Scan, UnreadableTable, Wanted

# A comment, or the fence around text that was copied from Markdown. No line of JSON starts so.
_REMARK = re.compile(r"^[ \t]*(//|#|```).*", re.MULTILINE)
_START = re.compile(r"\s*(\{|\[\s*(\{|\]\s*$))")
_SECOND_RECORD = re.compile(r"\s*\{.*\}[ \t]*\n\s*\{")
_MOST_WRAPPERS = 3


def is_json(start: str) -> bool:
    return bool(_START.match(_REMARK.sub("", start[:100_000])))


def read_json(
    start: str, text: Callable[[], str], lines: Callable[[], Iterator[str]], scan: Scan
) -> Contents:
    """`start` is the first part of `text`, which is not loaded whole if it is JSON Lines."""
    if not _SECOND_RECORD.match(start):
        try:
            return Contents(_blocks(json.loads(_REMARK.sub("", text().rstrip("\x1a"))), scan))
        except json.JSONDecodeError as error:
            if not re.search(r"(?m)^\{.*\}\s*$", start) or start.lstrip().startswith("["):
                raise UnreadableTable(
                    f"is not whole JSON (line {error.lineno}, column {error.colno}: {error.msg}). "
                    "Save or send it again."
                ) from None
    return Contents([block_of_records(_line_records(lines()), scan)])


def _line_records(lines: Iterator[str]) -> Iterator[NumberedRecord]:
    for number, line in enumerate(lines, start=1):
        if line.strip() and not _REMARK.match(line):
            try:
                record = json.loads(line)
            except (ValueError, RecursionError):
                record = None
            yield number, record if isinstance(record, dict) else line


def _blocks(document: Any, scan: Scan) -> list[Block]:
    if isinstance(document, dict):
        if records := _transposed(document, scan.wanted):
            document = records
        elif not _is_one_record(document, scan.wanted) and (keys := _wrapping_keys(document)):
            return _wrapped_blocks(document, keys, scan)
        else:
            document = [document]
    numbered = (
        (number, item if isinstance(item, dict) else json.dumps(item, ensure_ascii=False))
        for number, item in enumerate(document, start=1)
    )
    return [block_of_records(numbered, scan)]


def _transposed(document: dict[str, Any], wanted: Wanted) -> list[dict[str, Any]]:
    """The records of a table that is stored by column, as pandas writes it by default."""
    columns = list(document.values())
    if len(columns) < 2 or not wanted.places(wanted.id_name or next(iter(document)), [*document]):
        return []
    if all(isinstance(c, dict) and c.keys() == columns[0].keys() for c in columns):
        columns = [[column[key] for key in columns[0]] for column in columns]
    if not all(isinstance(c, list) and len(c) == len(columns[0]) for c in columns):
        return []
    if any(isinstance(cell, dict) for cell in columns[0]):
        return []
    return [dict(zip(document, row, strict=True)) for row in zip(*columns, strict=True)]


def _is_one_record(document: dict[str, Any], wanted: Wanted) -> bool:
    """Whether the object is an item itself, rather than a wrapper around the items."""
    if fields_of(document).answers is not None:
        return True
    names = [name for name, value in document.items() if not _holds_records(value, 1)]
    return bool(wanted.required) and wanted.is_met_by(names, list(map(plain_names, names)))


def _holds_records(value: object, depth: int = 0) -> bool:
    if isinstance(value, dict) and depth < _MOST_WRAPPERS:
        return any(_holds_records(inner, depth + 1) for inner in value.values())
    return isinstance(value, list) and any(isinstance(item, dict) for item in value)


def _wrapping_keys(document: dict[str, Any]) -> list[str]:
    return [key for key, value in document.items() if _holds_records(value)]


def _titles(fields: dict[str, Any], path: str = "") -> list[str]:
    titles = []
    for key, value in fields.items():
        if isinstance(value, dict) and path.count(".") < 2 and not _holds_records(value):
            titles += _titles(value, f"{path}{key}.")
        elif not isinstance(value, list | dict) and cell_text(value):
            titles.append(f"{path}{key}: {cell_text(value)}")
    return titles


def _wrapped_blocks(document: dict[str, Any], keys: list[str], scan: Scan) -> list[Block]:
    blocks, errors = [], []
    # What stands beside the items, such as "unit": "nM", is their title.
    titles = _titles(document)
    for key in keys:
        if names_a_suggestion(key) and (scan.every_column or len(keys) > 1):
            errors.append(MissingColumns(f"has only a model's output, under {key!r}."))
            continue
        try:
            found = _blocks(document[key], scan)
        except MissingColumns as error:
            errors.insert(0, error)
            continue
        for block in found:
            block.titles = titles + block.titles
            block.place = block.place or (f"key {key!r}" if len(keys) > 1 else "")
        blocks += found
    if not blocks:
        raise errors[0]
    return blocks
