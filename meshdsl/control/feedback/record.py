"""Every reading of a search, and how far each is to be trusted."""

import numpy as np

from meshdsl.base.arrays import Flags, Floats
from meshdsl.control.feedback.fit import Fit, Readings, fresh_fit, refit, second_opinion
from meshdsl.control.feedback.nulling import Measure
from meshdsl.control.feedback.pooling import median, rms
from meshdsl.control.feedback.stencils import Stencil, points

# A phase may seem to leave the model's parabola by this times the cube of the distance. The first is an assumption.
# The second all but forgets the survey, for a node that proves rough, as with a detector that saturates.
_SMOOTH, _ROUGH = 1e-3, 0.4
_UNKNOWN_CROSSTALK = 0.05  # until a search has seen its own. An assumption, on the high side
_SHIFT = 2  # times the typical shift, since a node may have had far more than its share
# The neighbours step too, so a heater seems a little stronger in one round than in another. These are the shares of
# the crosstalk that are allowed for it, by trial. The latest round gets less: it alone says where the null is.
_STALE, _FRESH = 0.4, 0.012
_ROUNDING = 1e-15  # of the model's power
# By trial. A sound fit leaves under 2 on a survey. Later it leaves under 5, or up to 10 under heavy crosstalk.
_MOST_FIRST_MISFIT, _MOST_MISFIT = 3, 12
_FIRST_JITTER, _MOST_TRIES = 0.02, 4  # of the width, and then four times more at each try


class Record:
    """Phases are counted from mid-range, and `centre` is where the nodes are meant to be.

    `jitter` is the σ of a phase from one setting to the next, as from a heater's steps. Repeats do not show it.
    A node `is_rough` if the model holds for it only near the centre.
    """

    def __init__(self, measure: Measure, span: float, centre: Floats, widths: Floats) -> None:
        self._measure, self.end, self.centre, self.widths = measure, span / 2, centre, widths
        self.noise, self.jitter = np.zeros(len(centre)), np.zeros(len(centre))
        self.is_rough = np.zeros(len(centre), dtype=bool)
        self.crosstalk = _UNKNOWN_CROSSTALK  # the shift of a phase for each radian that the nodes move
        self.travels: list[float] = []  # of each move, as rms phase
        self._phases: list[Floats] = []
        self._powers: list[Floats] = []
        self._widths: list[Floats] = []
        self._rounds: list[int] = []

    @property
    def shifts(self) -> Floats:
        """For each move, how far its heat may have shifted a null (σ)."""
        return np.asarray(_SHIFT * self.crosstalk * np.array(self.travels))

    @property
    def darkest(self) -> Floats:
        """The phases at which each tap has read least."""
        return np.asarray(np.array(self._phases)[np.argmin(self._powers, axis=0), np.arange(len(self.centre))])

    def expected(self, fit: Fit, unit: Floats) -> Floats:
        """What the taps should read at the centre. The model counts from the first reading."""
        return np.asarray(self._powers[0] + unit * fit.model.power(self.centre))

    def move_to(self, centre: Floats) -> None:
        self.travels.append(rms(centre - self.centre))
        self.centre = centre

    def read_centre(self) -> Floats:
        """(probes, nodes)."""
        return self._read(self.centre)

    def read_stencil(self, stencil: Stencil) -> Floats:
        """(nodes, points): the means over the probes."""
        around = points(stencil, self.centre, self.widths, self.end)
        return np.stack([self._read(phases).mean(axis=0) for phases in around], axis=1)

    def first_fit(self, unit: Floats) -> Fit:
        """The model's powers are in this `unit`."""
        readings = self._weighed(unit, np.ones(len(unit)))
        fit = fresh_fit(readings)
        return second_opinion(fit, readings) if fit.misfit.max() > _MOST_FIRST_MISFIT else fit

    def refit(self, earlier: Fit, unit: Floats) -> Fit:
        return refit(earlier.unknowns, self._weighed(unit, earlier.model.lever))

    def explain(self, earlier: Fit, unit: Floats, alive: Flags) -> Fit:
        """Put readings that no node could give down to roughness if that will do, and else to the least jitter."""
        fit, was_rough = self._best_fit(earlier, unit, alive), self.is_rough
        if np.any(misfits(fit, alive) & ~was_rough):
            self.is_rough = was_rough | misfits(fit, alive)
            fit = self._best_fit(earlier, unit, alive)
            self.is_rough &= was_rough | ~misfits(fit, alive)
        for _ in range(_MOST_TRIES):
            left = misfits(fit, alive)
            if not left.any():
                break
            self.jitter[left] = np.maximum(4 * self.jitter, _FIRST_JITTER * self.widths[:, 0])[left]
            self.jitter = np.maximum(self.jitter, median(self.jitter[alive]))
            fit = self.refit(earlier, unit)
        return fit

    def _best_fit(self, earlier: Fit, unit: Floats, alive: Flags) -> Fit:
        readings = self._weighed(unit, earlier.model.lever)
        fit = refit(earlier.unknowns, readings)
        return second_opinion(fit, readings) if misfits(fit, alive).any() else fit

    def _read(self, phases: Floats) -> Floats:
        powers = self._measure(phases + self.end)
        self._phases.append(phases)
        self._powers.append(powers.mean(axis=0))
        self._widths.append(self.widths[:, 0])
        self._rounds.append(len(self.travels))
        return powers

    def _weighed(self, unit: Floats, lever: Floats) -> Readings:
        """A reading's doubt is its noise, and the doubt of its phases times the slope of the fringe there."""
        phases, powers, rounds = np.stack(self._phases, axis=1), np.stack(self._powers, axis=1), np.array(self._rounds)
        (theta, phi), lever = np.abs(phases - self.centre[:, None]).transpose(2, 0, 1), lever[:, None]
        # A null is not known better than to the width of its stencil, so even the centre may lie on a slope.
        distance = np.minimum(np.hypot(np.maximum(theta, np.stack(self._widths, axis=1)), lever * phi), 1)
        share = np.where(rounds == len(self.travels), _FRESH, _STALE)
        off_model = (
            np.where(self.is_rough, _ROUGH, _SMOOTH)[:, None] * (theta**3 + lever * phi**3)
            + share * self.crosstalk * distance
        )
        from_phases = distance / 2 * np.hypot(off_model, self.jitter[:, None])
        doubts = np.hypot(np.minimum(self.noise / unit, 1)[:, None], from_phases) + _ROUNDING
        came_after = rounds[:, None] <= np.arange(len(self.travels))
        return Readings(phases, (powers - powers[:, :1]) / unit[:, None], doubts, came_after * self.shifts)


def misfits(fit: Fit, alive: Flags) -> Flags:
    return alive & (fit.misfit > _MOST_MISFIT)
