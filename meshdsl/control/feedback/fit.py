"""Fit each node's `Model` to all of its readings, by weighted least squares.

The neighbours' heat changes whenever the nodes move. So each move adds two unknowns to a node: the shifts
of its phases. Earlier readings thus keep telling the shape of the fringe, and the latest tell where it lies.
"""

from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from meshdsl.base.arrays import Floats
from meshdsl.control.feedback.model import BENDS, GAINS, HEATS, LIGHT, OFFSET, SIZE, TILTS, Model

# How far each value is expected to be from 0 (σ), which settles what the readings leave open. All are assumptions.
_SPREADS = np.full(SIZE, 1e4)
_SPREADS[LIGHT] = 1  # it is half of the fringe, and the unit is about a fringe
_SPREADS[TILTS], _SPREADS[GAINS], _SPREADS[BENDS], _SPREADS[HEATS] = 0.05, 0.1, 0.005, 0.02
# The power is not linear in these values, so one step may change them only by a few times their spread.
_LONGEST_STEP = 5 * _SPREADS
_LONGEST_STEP[OFFSET] = 0.5
_MOST_STEPS = 8
# Narrow readings hardly tell theta's offset from the light's direction, and the steps could swing between them.
# So the offset's step is held to a σ of 1 rad at first, and to this share of that each time.
_DAMPING = 0.25
_SETTLED = 0.5  # σ: a step that is smaller changes nothing that the readings can tell
# Except along the offset, which they hardly tell: its step leaves the null off by about the square, in radians.
_SETTLED_OFFSET = 0.005
_OFFSETS = (np.arange(4) + 0.5) * np.pi / 4  # to start from. Half a turn more is the same, with the light reversed
_TILTS = (0.0, 0.0), (0.7, 0.7), (0.7, -0.7)  # to start from: 50:50 couplers, and two kinds of 15:85


class Readings(NamedTuple):
    phases: Floats  # (nodes, readings, 2)
    powers: Floats  # (nodes, readings), in units of about a fringe
    doubts: Floats  # their σ
    shifts: Floats  # (readings, moves): the σ of the shift by each move that came after a reading, and else 0


@dataclass(frozen=True)
class Fit:
    unknowns: Floats  # (nodes, SIZE + 2·moves): the model's values, then the shifts in units of their σ
    precision: Floats  # R, for which RᵀR is the inverse of their covariance
    about: Model  # where R was worked out: one step before the end
    misfit: Floats  # the length of the residuals, each in its σ

    @property
    def model(self) -> Model:
        return Model(self.unknowns[:, :SIZE])

    def saving(self, here: Floats, there: Floats) -> tuple[Floats, Floats]:
        """How much less the power is `there`, and the σ of that."""
        both = np.stack([here, there], axis=1)
        powers, by_value = self.model.response(both)[0], self.about.response(both)[1]
        scatter = (by_value[:, :1] - by_value[:, 1:]) @ np.linalg.inv(self.precision)[:, :SIZE]
        return powers[:, 0] - powers[:, 1], np.linalg.norm(scatter, axis=(1, 2))


def fresh_fit(readings: Readings, *, thorough: bool = False) -> Fit:
    """With nothing known, try several offsets side by side, and keep the best. If `thorough`, try tilts as well."""
    nodes, guesses = len(readings.powers), list(product(_OFFSETS, _TILTS if thorough else _TILTS[:1]))
    starts = np.zeros((len(guesses), nodes, SIZE))
    for start, (offset, tilts) in zip(starts, guesses, strict=True):
        start[:, OFFSET], start[:, TILTS] = offset, tilts
    phases, powers, doubts = (np.concatenate([part] * len(guesses)) for part in readings[:3])
    steps = _MOST_STEPS if thorough else _MOST_STEPS // 2
    fits = refit(starts.reshape(-1, SIZE), Readings(phases, powers, doubts, readings.shifts), steps)
    return refit(fits.unknowns[fits.misfit.reshape(-1, nodes).argmin(axis=0) * nodes + np.arange(nodes)], readings)


def second_opinion(fit: Fit, readings: Readings) -> Fit:
    """A poor fit may have stuck in the wrong valley, above all for a cell that is far from 50:50."""
    other = fresh_fit(readings, thorough=True)
    return refit(np.where((other.misfit < fit.misfit / 2)[:, None], other.unknowns, fit.unknowns), readings)


def refit(start: Floats, readings: Readings, most_steps: int = _MOST_STEPS) -> Fit:
    """Gauss–Newton steps from earlier unknowns. They go by QR, since the doubts span ten orders of magnitude."""
    size = SIZE + 2 * readings.shifts.shape[1]
    unknowns = np.zeros((len(start), size))
    unknowns[:, : start.shape[1]] = start
    for steps in range(most_steps):
        r = np.asarray(np.linalg.qr(_equations(unknowns, readings, _DAMPING**steps), mode="r"))
        step = np.linalg.solve(r[:, :size, :size], r[:, :size, size:])[..., 0]
        about = Model(unknowns[:, :SIZE])
        unknowns = unknowns + step / np.maximum(np.abs(step[:, :SIZE] / _LONGEST_STEP).max(axis=1, keepdims=True), 1)
        if np.abs(r[:, :size, size]).max() < _SETTLED and np.abs(step[:, OFFSET]).max() < _SETTLED_OFFSET:
            break
    return Fit(unknowns, r[:, :size, :size], about, np.abs(r[:, size, size]))


def _equations(unknowns: Floats, readings: Readings, offset_step: float) -> Floats:
    """A row for each reading and for each spread, in its σ: the derivatives by the unknowns, then the residual."""
    (nodes, size), count = unknowns.shape, readings.powers.shape[1]
    shifts = readings.shifts @ unknowns[:, SIZE:].reshape(nodes, -1, 2)
    powers, by_value, by_phase = Model(unknowns[:, :SIZE]).response(readings.phases, shifts)
    spreads = np.ones((nodes, size))
    spreads[:, :SIZE] = _SPREADS
    spreads[:, TILTS] = np.hypot(_SPREADS[TILTS], unknowns[:, TILTS])  # some cells are built far from 50:50
    rows = np.empty((nodes, count + size, size + 1))
    rows[:, :count, :SIZE], rows[:, :count, size] = by_value, readings.powers - powers
    rows[:, :count, SIZE:size] = (readings.shifts[..., None] * by_phase[:, :, None]).reshape(nodes, count, -1)
    rows[:, :count] /= readings.doubts[..., None]
    rows[:, count:, :size], rows[:, count:, size] = np.eye(size) / spreads[:, None], -unknowns / spreads
    rows[:, count + OFFSET, OFFSET], rows[:, count + OFFSET, size] = 1 / offset_step, 0
    return rows
