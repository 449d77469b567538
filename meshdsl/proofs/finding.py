"""The answer of one check."""

from dataclasses import dataclass
from typing import Literal


@dataclass(frozen=True)
class Finding:
    """`details` holds the counterexample, with its source lines, or the reason for no answer."""

    check: str
    status: Literal["proved", "refuted", "undecided"]
    summary: str
    details: tuple[str, ...] = ()
