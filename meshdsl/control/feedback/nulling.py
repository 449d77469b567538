"""What the feedback is given, and what it finds."""

from collections.abc import Callable
from typing import NamedTuple

from meshdsl.base.arrays import Flags, Floats

Measure = Callable[[Floats], Floats]  # phases (nodes, 2) -> powers (probes, nodes)

TINY = 1e-100  # keeps a dead tap from dividing by zero, and is below any unit of power


class Guess(NamedTuple):
    """Phases near the null, with the levers and the noise (in fringes) to expect there."""

    phases: Floats
    lever: Floats
    noise: float


class Nulling(NamedTuple):
    """What the feedback found, for each node. Powers are means over the probes, in the tap's own units."""

    phases: Floats
    power: Floats  # at the null
    fringe: Floats  # from the null to full power
    noise: Floats  # of `power`
    scatter: Floats  # the part of `noise` that repeated readings show, and that averaging would lessen
    uncertainty: Floats  # of the amplitude left at the tap, as a fraction of the node's
    lever: Floats  # how far phi moves the light, against theta: near 0 at a pole
    survey: Floats  # (nodes, 3, 3): the wide grid, by theta then phi; NaN after a warm start
    pinned: Flags  # the null lies past the end of a heater's range
    is_odd: Flags  # no sound node would have given all of these readings
