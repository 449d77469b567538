"""When to stop. The power at a null is too faint to show the error that is left, so it is inferred from the moves."""

import numpy as np

from meshdsl.base.arrays import Floats
from meshdsl.control.feedback.nulling import TINY
from meshdsl.control.feedback.pooling import median, rms
from meshdsl.control.feedback.stencils import WARM

# A round stalls if its moves are over this share of the last round's. The first three may, as neighbours settle.
# All three figures are by trial: more patience gains a little under heavy crosstalk, at four readings a round.
_STALLED, _FREE_ROUNDS, _MOST_STALLS = 0.8, 3, 2
_CROSSTALKS = 1e-3, 0.1  # assumptions: the least that is allowed for, and the most. More has some other cause
_FIRST_SHRINK = 0.1  # by trial: of its error, the first round after a survey leaves no more
_MOST_SHRINK = 0.3  # by trial: stencils narrow at least this fast, even while the moves do not


class Convergence:
    """The history of a search's moves."""

    def __init__(self, *, warm: bool) -> None:
        self.sizes: list[float] = []  # of each round's moves, as the rms error that they removed
        self._shrink = 1.0  # the share of the last round's size that is expected to be left
        self._warm, self._stalls = warm, 0

    @property
    def stalled(self) -> bool:
        return self._stalls > _MOST_STALLS

    def forgive_stalls(self) -> None:
        self._stalls = 0

    def left_of(self, errors: Floats) -> Floats:
        """What the last round should leave of each node's error. A small move may be luck, so none is below the rms."""
        return np.asarray(np.maximum(errors, self.sizes[-1]) * min(self._shrink, _MOST_SHRINK))

    def record(self, errors: Floats, travels: list[float]) -> float:
        """Take in the errors that the last of the `travels` removed, and return the error that it should leave.

        Either the moves go on shrinking as they did, or this one's heat has put the neighbours off.
        """
        size = rms(errors)
        if self.sizes or self._warm:
            self._shrink = min(1.0, size / max(self.sizes[-1] if self.sizes else WARM, TINY))
        else:
            self._shrink = _FIRST_SHRINK
        self._stalls += self._shrink > _STALLED and len(self.sizes) >= _FREE_ROUNDS
        self.sizes.append(size)
        from_heat = crosstalk(errors, travels[-2]) * travels[-1] / 2 if len(travels) > 1 else 0.0
        return max(size * self._shrink, from_heat)


def crosstalk(errors: Floats, travel: float) -> float:
    """At most the phase (twice the error) that each radian of a move has left."""
    return float(np.clip(2 * median(errors) / max(travel, TINY), *_CROSSTALKS))


def is_close_enough(left: float, goals: Floats) -> bool:
    """Whether the error is within about twice the nodes' goals, which no further round could much improve on.

    The median keeps one noisy node from ending the search for all. The weights are by trial.
    """
    return left <= 1.5 * median(goals) + 0.3 * rms(goals)
