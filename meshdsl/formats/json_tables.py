"""Tables in JSON, in the shapes that MATLAB, PowerShell and pandas give them."""

from collections.abc import Iterable
from typing import Any


def is_flat(values: Iterable[Any]) -> bool:
    return not any(isinstance(value, list | dict) for value in values)


def json_columns(item: Any) -> dict[str, list[Any]] | None:
    """The columns of a list of records, or of what pandas' `to_json` writes. None for anything else."""
    if isinstance(item, dict) and {"columns", "data"} <= item.keys():
        names, rows = item["columns"], item["data"]
        if isinstance(names, list) and isinstance(rows, list):
            is_whole = all(isinstance(row, list) and len(row) == len(names) for row in rows)
            return {str(name): [row[k] for row in rows] for k, name in enumerate(names)} if is_whole else None
    records = list(item.values()) if isinstance(item, dict) else item if isinstance(item, list) else []
    if not records or not all(isinstance(record, dict) and is_flat(record.values()) for record in records):
        return None
    keys = list(dict.fromkeys(key for record in records for key in record))
    if isinstance(item, dict) and all(map(str.isdecimal, keys)):  # each column by the numbers of its rows
        return {name: [cells.get(key) for key in keys] for name, cells in item.items()}
    is_by_rows = isinstance(item, list) or all(map(str.isdecimal, item))
    return {key: [record.get(key) for record in records] for key in keys} if is_by_rows else None
