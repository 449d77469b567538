"""Packages that only an extra installs."""

from collections.abc import Iterator
from contextlib import contextmanager

from meshdsl.base.errors import MeshError


@contextmanager
def needing_extra(extra: str, job: str) -> Iterator[None]:
    """Around the imports of such packages."""
    try:
        yield
    except ImportError as error:
        mend = f'in the clone of meshdsl, run: pip install ".[{extra}]"'
        raise MeshError(f"{job} needs the package {error.name}; {mend}") from None
