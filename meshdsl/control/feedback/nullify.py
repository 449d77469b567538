"""Null the taps of a set of nodes, all at once, knowing nothing of their heaters.

This is the innermost loop of Algorithm 1 of Pai et al. They sweep phi and then theta, which stalls at
a pole and is inexact with imperfect couplers. Here one `model` of each node is fitted to all of its readings:

1. Survey: one wide grid gives a first model, and so each null. A warm start has a guess, and a narrow stencil.
2. Repeat a reading, to measure the noise.
3. Refine: add the four or five readings of one of the `stencils` to the `record`, `fit` again, and take one of
   the `moves` to the model's null. Repeat, ever narrower, until `convergence`.

The package's docstring defines the terms and units.
"""

import numpy as np

from meshdsl.base.arrays import Flags, Floats
from meshdsl.control.feedback import convergence, moves, noise, stencils
from meshdsl.control.feedback.nulling import TINY, Guess, Measure, Nulling
from meshdsl.control.feedback.pooling import median, rms
from meshdsl.control.feedback.record import Record, misfits

# The error to stop at, if noise allows. Its square, 4e-16 of a fringe, is the end of double precision.
_GOAL = 2e-8
_WARM_GOAL = 1e-4  # a choice: a warm start is for speed, and this is below what a real chip holds
_MOST_ROUNDS = 14  # by trial: a bound on the cost when the moves neither settle nor stall
_MOST_RESTARTS = 2  # one visit to the other null, and one back
_DEEP_NULL = 0.05  # fringes. By trial: a warm start that leaves more has found no null, or has a fault to survey
_ALIVE = 5  # σ: a fringe below this may be noise alone
_DEAD_THETA = 0.15  # of the survey's swing. By trial: a theta that gives less must not sway the others
_FRINGES = 0.8, 1.7  # times the survey's swing: what a sound node's fringe can be, with heaters 15 % off
_MISLED = 0.1  # of that swing. By trial: a null that is so much brighter than the survey's darkest point is none
_SURPRISE = 1e-3  # fringes. By trial: the model foretells the last reading far better, even under heavy crosstalk
_SHARPER = 10  # a stencil that is so many times narrower may show a weak phi's slope, where this one did not


def nullify(measure: Measure, nodes: int, span: float, start: Guess | None = None, *, quiet: bool = False) -> Nulling:
    """Search the whole range or, given `start`, first try near those phases. `quiet` taps have shown no noise."""
    if start is not None:
        widths = np.maximum(stencils.WARM, stencils.narrowest_useful(np.full(nodes, start.noise), start.lever))
        search = _Search(Record(measure, span, np.clip(start.phases, 0, span) - span / 2, widths), warm=True)
        search.look_around(quiet)
        if search.settle():
            found = search.result()
            if np.all(search.alive & ~found.pinned & (found.power < _DEEP_NULL * found.fringe)):
                return found
    search = _Search(Record(measure, span, np.zeros((nodes, 2)), np.full((nodes, 2), stencils.WIDE)), warm=False)
    search.survey(quiet)
    search.settle()
    return search.result()


class _Search:
    def __init__(self, record: Record, *, warm: bool) -> None:
        nodes = len(record.centre)
        self.record, self.warm, self.history = record, warm, convergence.Convergence(warm=warm)
        self.unit = np.ones(nodes)  # about a fringe, in the tap's own units
        self.wide_grid = np.full((nodes, 3, 3), np.nan)
        self.responds, self.pinned = np.ones(nodes, dtype=bool), np.zeros(nodes, dtype=bool)
        self.uncertainty = np.zeros(nodes)
        self.ages = np.zeros(nodes, dtype=np.int64)  # rounds at each node's present null
        self.restarts = np.zeros(nodes, dtype=np.int64)

    def survey(self, quiet: bool) -> None:
        """Fit a wide grid, go to the nulls, and take the first readings there."""
        record, grid = self.record, self.wide_grid
        grid[:, 0, 0] = record.read_centre().mean(axis=0)
        grid[:, *np.transpose(stencils.GRID)] = record.read_stencil(stencils.GRID)
        self.unit = np.maximum(np.ptp(grid, axis=(1, 2)), TINY)
        self.responds = np.ptp(grid, axis=1).max(axis=1) > _DEAD_THETA * self.unit
        self.fit = record.first_fit(self.unit)
        record.move_to(moves.roomier_null(self.fit.model, record.end))
        record.widths = medium = np.full_like(record.widths, stencils.MEDIUM)
        if not quiet:
            record.noise = noise.repeat_noise(record.read_centre(), record.read_centre, self.fringe, quick=False)
        self._set_widths(medium)
        misled = record.read_stencil(stencils.CORNERS).min(axis=1) > grid.min(axis=(1, 2)) + _MISLED * self.unit
        if np.any(misled := misled & self.alive):
            record.is_rough |= misled
            record.move_to(np.where(misled[:, None], record.darkest, record.centre))
            record.read_stencil(stencils.CORNERS)
        self._refit(stencils.CORNERS)

    def look_around(self, quiet: bool) -> None:
        """Fit a narrow stencil round a guess."""
        record = self.record
        centre = record.read_centre()
        rise = record.read_stencil(stencils.SIDES) - centre.mean(axis=0)[:, None]
        self.unit = np.maximum(np.abs(rise).max(axis=1) / np.sin(record.widths[:, 0] / 2) ** 2, TINY)
        if not quiet:
            record.noise = noise.repeat_noise(centre, record.read_centre, self.unit, quick=True)
        self.fit = record.first_fit(self.unit)

    def settle(self) -> bool:
        """Refine until the nodes stop improving, unless a warm start proves too far off to trust."""
        while True:
            settled = self._move()
            if self.warm and self.history.sizes[-1] > stencils.WARM:  # the nulls lie well outside the stencil
                return False
            if settled or len(self.history.sizes) == _MOST_ROUNDS:
                return True
            stencil = stencils.AXES if len(self.history.sizes) == 1 else stencils.AXES_AND_CORNER
            self.record.read_stencil(stencil)
            self._refit(stencil)

    def result(self) -> Nulling:
        record = self.record
        from_jitter = median(record.jitter[self.alive]) ** 2 / 4 * self.fringe
        power = record.read_centre().mean(axis=0)
        surprise = np.abs(power - record.expected(self.fit, self.unit)) - _ALIVE * record.noise
        return Nulling(
            phases=record.centre + record.end,
            power=power,
            fringe=self.fringe,
            noise=np.hypot(record.noise, from_jitter),
            scatter=record.noise,
            uncertainty=self.uncertainty,
            lever=self.fit.model.lever,
            survey=self.wide_grid,
            pinned=self.pinned,
            is_odd=record.is_rough | (record.jitter > 0) | (surprise > _SURPRISE * self.fringe) | ~self.alive,
        )

    @property
    def fringe(self) -> Floats:
        """In the tap's own units. The fit of a broken node could say anything, so a survey bounds it."""
        fitted = self.fit.model.fringe
        return np.maximum(self.unit * (fitted if self.warm else np.clip(fitted, *_FRINGES)), TINY)

    @property
    def alive(self) -> Flags:
        return self.responds & (self.fringe > _ALIVE * self.record.noise + TINY)

    @property
    def _noise_in_fringes(self) -> Floats:
        return np.minimum(self.record.noise / self.fringe, 1.0)

    def _set_widths(self, wanted: Floats) -> None:
        least = stencils.narrowest_useful(self._noise_in_fringes, self.fit.model.lever, self.record.jitter)
        self.record.widths = np.maximum(wanted, least)

    def _refit(self, stencil: stencils.Stencil) -> None:
        """Take in the stencil that was just read."""
        record, alive = self.record, self.alive
        fit = record.refit(self.fit, self.unit)
        if misfits(fit, alive).any() or record.is_rough.any():
            # The earlier readings may mislead, and only a whole grid can stand without them.
            record.read_stencil(tuple(point for point in stencils.GRID if point not in stencil))
            record.read_centre()
            fit = record.explain(self.fit, self.unit, alive)
        self.fit = fit

    def _move(self) -> bool:
        """Go to the model's nulls, choose the next widths, and say whether the nodes have settled."""
        record, alive, lever = self.record, self.alive, self.fit.model.lever
        centre, widths, is_first = record.centre, record.widths, not self.history.sizes
        self.uncertainty = noise.null_uncertainty(self._noise_in_fringes, record.jitter, widths, lever)
        goal = np.maximum(self.uncertainty, _WARM_GOAL if self.warm else _GOAL)

        farthest = moves.trusted_moves(widths, lever, self.ages) * alive[:, None]
        null, self.pinned = moves.nearest_null(self.fit.model, centre, farthest, record.end, goal)
        wanted, null = null, moves.spare_idle_phi(self.fit, centre, null, farthest, record.end, widths)
        withheld = lever * np.abs(wanted - null)[:, 1] / 2 > goal
        move = null - centre
        errors = np.hypot(move[:, 0], lever * move[:, 1]) / 2
        if not self.warm and len(record.travels) <= 2:
            # A miss has other causes too, so take the lesser of two. Later moves are too small to tell from noise.
            seen = convergence.crosstalk(errors[alive], record.travels[-1])
            record.crosstalk = seen if is_first else min(seen, record.crosstalk)
        restarting = self._move_or_restart(null)

        left = self.history.record(errors[alive], record.travels)
        unsure = np.maximum(self.history.left_of(errors), record.shifts[-1])
        self._set_widths(
            np.where(restarting[:, None], stencils.MEDIUM, stencils.next_widths(widths, move, unsure, lever))
        )
        if restarting.any():
            self.history.forgive_stalls()
            return False
        left = max(left, rms(stencils.curvature_bias(widths)[alive]))
        may_show_phi = withheld & (record.widths[:, 0] < widths[:, 0] / _SHARPER)
        return (convergence.is_close_enough(left, goal[alive]) and not may_show_phi.any()) or self.history.stalled

    def _move_or_restart(self, null: Floats) -> Flags:
        """Go to these phases, but send the nodes that ran out of range to their other nulls. Say which those are."""
        restarting = self.pinned & (self.restarts < _MOST_RESTARTS) & (not self.warm)
        if restarting.any():
            other = moves.roomier_null(self.fit.model, self.record.end)
            restarting &= np.abs(other - null).max(axis=1) > 1  # or it is the same null
            null = np.where(restarting[:, None], other, null)
        self.restarts += restarting
        self.ages = np.where(restarting, 0, self.ages + 1)
        self.record.move_to(null)
        return np.asarray(restarting)
