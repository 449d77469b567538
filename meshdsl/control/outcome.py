"""What became of each node."""

from dataclasses import dataclass
from typing import Literal, NamedTuple, TypeAlias

Status: TypeAlias = Literal["nulled", "limited", "faulty"]


@dataclass(frozen=True)
class Fault:
    column: int
    index: int  # within the column
    name: str
    reason: str


class NodeOutcome(NamedTuple):
    """`residual` is the power left at the tap, as a fraction of the node's light."""

    status: Status
    residual: float
    reason: str = ""
