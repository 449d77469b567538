"""Limits on input, all above real use, and care for memory. docs/limits.md lists every limit."""

import gc
import numbers
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from meshdsl.base.errors import MeshError, UsageError

MESH_FILE_BYTES = 8 * 2**20
DATA_FILE_BYTES = 2**30
MODES = 16_384
NODES = 2_200_000
WORK = 24_000_000  # steps of evaluation, each about one operator
LIST_LENGTH = 1_000_000
INTEGER_BITS = 256
NESTING = 100
PLACE_DEPTH = 80
IMPORT_DEPTH = 32


def check_number(name: str, value: Any, least: float, most: float, *, whole: bool = False) -> None:
    is_number = isinstance(value, numbers.Integral if whole else numbers.Real)
    if not is_number or not least <= value <= most:
        kind = "a whole number" if whole else "a number"
        raise UsageError(f"{name} must be {kind} from {least:,} to {most:,}, not {value!r:.40}")


def require_memory(size: float, job: str, mend: str = "use a smaller mesh") -> None:
    """Refuse a job that needs `size` bytes before it starts, if they are not there."""
    if size < 2**28:
        return
    from meshdsl.base.memory import free_memory  # psutil is slow to load

    available = free_memory()
    if size > available:
        raise MeshError(
            f"{job} needs about {size / 2**30:,.1f} GB of memory, and {available / 2**30:,.1f} GB is free; "
            f"{mend}, or run it with more memory"
        )


@contextmanager
def collector_paused() -> Iterator[None]:
    """Spare millions of small objects from being searched for reference cycles."""
    was_enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if was_enabled:
            gc.enable()
