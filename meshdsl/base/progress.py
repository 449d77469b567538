"""How long jobs say how far they are."""

from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from dataclasses import dataclass
from typing import TypeAlias

Progress: TypeAlias = Callable[[int, int], None]  # steps done, steps in all


@dataclass(frozen=True)
class Stages:
    """In place of one callback for a whole job, this opens one for each of its stages, by title."""

    open: Callable[[str], AbstractContextManager[Progress]]


def stage(progress: Progress | Stages | None, title: str) -> AbstractContextManager[Progress | None]:
    return progress.open(title) if isinstance(progress, Stages) else nullcontext(progress)


@contextmanager
def open_ended(progress: Progress | Stages | None, title: str) -> Iterator[None]:
    """A stage whose steps cannot be counted beforehand. Its bar shows that it is at work, and for how long."""
    with stage(progress if isinstance(progress, Stages) else None, title) as tell:
        if tell:
            tell(0, 1)
        yield
