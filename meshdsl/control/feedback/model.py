"""Tap power as a function of a node's two heaters.

On the Poincaré sphere, the light that enters a node is a vector. Phi turns it about the pole, and theta about an
axis on the equator. The tap reads a level, plus the result's component along the pole. Imperfect couplers tilt
theta's axis and that component. This holds for any loss before the node, and for any mix of probes.
"""

from dataclasses import dataclass

import numpy as np

from meshdsl.base.arrays import Floats
from meshdsl.control.feedback.nulling import TINY

# The columns of `Model.values`. A heater at x gives the phase (1 + gain)·x + bend·x² + heat·(the other heater's x).
# Theta's offset is added to that; phi's is part of the light's direction.
LEVEL, LIGHT, OFFSET, TILTS = 0, slice(1, 4), 4, slice(5, 7)
GAINS, BENDS, HEATS = slice(7, 9), slice(9, 11), slice(11, 13)
SIZE = 13

_PASSES = 3  # of Newton's method on the heaters' curves, which are nearly straight
_LEAST_GAIN = 0.3  # keeps that method finite where the fit of a dead heater has gone flat


@dataclass(frozen=True)
class Model:
    """`values` is (nodes, SIZE). Phases are counted from mid-range."""

    values: Floats

    @property
    def fringe(self) -> Floats:
        return np.asarray(2 * np.linalg.norm(self.values[:, LIGHT], axis=1) + TINY)

    @property
    def lever(self) -> Floats:
        x, y, _ = self.values[:, LIGHT].T
        return np.asarray(2 * np.hypot(x, y) / self.fringe)

    def power(self, phases: Floats) -> Floats:
        return self.response(phases[:, None])[0][:, 0]

    def response(self, phases: Floats, shifts: Floats | float = 0.0) -> tuple[Floats, Floats, Floats]:
        """The power at phases of shape (nodes, points, 2), and its derivatives by the values and by the `shifts`."""
        level, x, y, z, _, axis_tilt, tap_tilt = self.values.T[: TILTS.stop, :, None]
        true = self._true_phases(phases) + shifts
        (cos_u, cos_v), (sin_u, sin_v) = np.cos(true).transpose(2, 0, 1), np.sin(true).transpose(2, 0, 1)
        cos_a, sin_a, cos_b, sin_b = np.cos(axis_tilt), np.sin(axis_tilt), np.cos(tap_tilt), np.sin(tap_tilt)
        p, q = x * cos_v + y * sin_v, y * cos_v - x * sin_v  # after phi
        along, up = q * cos_a + z * sin_a, z * cos_a - q * sin_a  # theta's axis, and the pole that it tilts
        seen = up * cos_u + p * sin_u  # after theta

        by_p, by_q = cos_b * sin_u, sin_b * cos_a - cos_b * cos_u * sin_a
        by_phase, by_value = np.empty_like(true), np.empty((*p.shape, SIZE))
        by_phase[..., 0], by_phase[..., 1] = cos_b * (p * cos_u - up * sin_u), by_p * q - by_q * p
        by_value[..., LEVEL], by_value[..., OFFSET] = 1, by_phase[..., 0]
        by_light, by_tilt = by_value[..., LIGHT], by_value[..., TILTS]
        by_light[..., 0], by_light[..., 1] = by_p * cos_v - by_q * sin_v, by_p * sin_v + by_q * cos_v
        by_light[..., 2] = cos_b * cos_u * cos_a + sin_b * sin_a
        by_tilt[..., 0], by_tilt[..., 1] = sin_b * up - cos_b * cos_u * along, cos_b * along - sin_b * seen
        by_value[..., GAINS], by_value[..., BENDS] = by_phase * phases, by_phase * phases**2
        by_value[..., HEATS] = by_phase * phases[..., ::-1]
        return level + cos_b * seen + sin_b * along, by_value, by_phase

    def null(self, start: Floats, low: Floats | float, high: Floats | float, *, farther: bool = False) -> Floats:
        """The phases of least power between `low` and `high`.

        A node has two nulls. This is the one whose phi is nearer to that of `start`, or else the `farther`.
        """
        _, x, y, z, _, axis_tilt, tap_tilt = self.values.T[: TILTS.stop]
        cos_a, sin_a, cos_b = np.cos(axis_tilt), np.sin(axis_tilt), np.cos(tap_tilt)
        # Theta cannot change the light's part along its own axis, so phi must bring that to what the null needs.
        # Near a pole it may fall short, and the two nulls are then one.
        needed = -(self.fringe / 2 * np.sin(tap_tilt) + z * sin_a) / cos_a
        middle, apart = np.arctan2(-x, y), np.arccos(np.clip(needed / (np.hypot(x, y) + TINY), -1, 1))
        phases, true = start.copy(), self._true_phases(start[:, None])[:, 0]
        is_above = _wrapped(true[:, 1] - middle) > 0
        phi = true[:, 1] + _wrapped(middle + np.where(is_above != farther, apart, -apart) - true[:, 1])
        for _ in range(_PASSES):
            phases, true = self._step(phases, 1, phi - true[:, 1], low, high)
            cos_v, sin_v = np.cos(true[:, 1]), np.sin(true[:, 1])
            p, up = x * cos_v + y * sin_v, z * cos_a - (y * cos_v - x * sin_v) * sin_a
            theta = np.arctan2(-p * cos_b, -up * cos_b)
            phases, true = self._step(phases, 0, _wrapped(theta - true[:, 0]), low, high)
        return phases

    def _step(
        self, phases: Floats, heater: int, turn: Floats, low: Floats | float, high: Floats | float
    ) -> tuple[Floats, Floats]:
        """Turn one heater's true phase by about this much. Return the new phases, nominal and true."""
        gain = 1 + self.values[:, GAINS][:, heater] + 2 * self.values[:, BENDS][:, heater] * phases[:, heater]
        phases[:, heater] += turn / np.maximum(gain, _LEAST_GAIN)
        phases = np.minimum(np.maximum(phases, low), high)
        return phases, self._true_phases(phases[:, None])[:, 0]

    def _true_phases(self, phases: Floats) -> Floats:
        values = self.values[:, None]
        true = phases * (1 + values[..., GAINS] + values[..., BENDS] * phases) + values[..., HEATS] * phases[..., ::-1]
        true[..., 0] += values[..., OFFSET]
        return np.asarray(true)


def _wrapped(angles: Floats) -> Floats:
    return np.asarray(angles - 2 * np.pi * np.rint(angles / (2 * np.pi)))
