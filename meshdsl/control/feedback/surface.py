"""Tap power as a function of a node's two heaters.

Whatever the couplers, losses and inputs, it is a first-order trigonometric polynomial in each
heater's phase. So nine readings on a 3 × 3 grid fix it. Here u and v are the phases of theta and phi
from the grid's centre, and a surface is the matrix C in

    power(u, v) − power(0, 0) = f(u)·C·f(v),   f(x) = (1, sin x, 1 − cos x).
"""

import math

import numpy as np

from meshdsl.base.arrays import Floats
from meshdsl.optics.jit import in_kernels, jit

_COUPLER_MISS = 0.1  # rad: how far imperfect couplers may keep a node from bar or cross
_SCAN = 24
_GOLDEN = (math.sqrt(5) - 1) / 2


class Grid:
    """Readings of shape (nodes, 3, 3), at `offsets` of shape (nodes, 2, 3), the first of each three being 0."""

    def __init__(self, offsets: Floats, powers: Floats) -> None:
        self.powers = powers
        self._rise = powers - powers[:, :1, :1]
        self._basis = np.stack([np.ones_like(offsets), np.sin(offsets), 2 * np.sin(offsets / 2) ** 2], axis=-1)
        self._inverse = np.linalg.inv(self._basis)
        self.surface: Floats = self._inverse[:, 0] @ self._rise @ self._inverse[:, 1].transpose(0, 2, 1)
        # From the noise of a reading to that of each term, along u and along v.
        self.noise_gains: Floats = np.linalg.norm(self._inverse, axis=-1)

    @property
    def fringe(self) -> Floats:
        """The full swing of power with theta, as this grid sees it."""
        return np.asarray(2 * np.hypot(self.surface[:, 1, 0], self.surface[:, 2, 0]))

    @property
    def misfit(self) -> Floats:
        """How far the readings are from those of any real node, in which phi's effect averages to 0 over u."""
        average = self._inverse[:, 0, 0] + self._inverse[:, 0, 2]
        average /= np.linalg.norm(average, axis=1, keepdims=True)
        return np.asarray((average[:, :, None] * self._rise).sum(axis=1).std(axis=1, ddof=1))

    def denoised(self, fringe: Floats, noise: Floats) -> tuple[Floats, Floats]:
        """Return the surface in units of `fringe`, drawn towards a real node's where `noise` hides it, and the lever.

        The lever is how far phi moves the light, against theta: sin θ for an MZI. Near bar and cross,
        phi's effect at the null is of second order in it and lost in noise. But the change of that
        effect with u is of first order, and bounds the rest.
        """
        surface = self.surface / fringe[:, None, None]
        doubt = noise * self.noise_gains[:, 0, 1] * self.noise_gains[:, 1, 1]
        lever = np.minimum(2 * np.sqrt((surface[:, :2, 1:] ** 2).sum(axis=(1, 2)) + doubt**2), 1)
        # Least squares over the nine readings and four soft bounds on phi's terms.
        design = np.einsum("nia,njb->nijab", self._basis[:, 0], self._basis[:, 1]).reshape(-1, 9, 9)
        bounds = np.zeros((len(lever), 4, 3, 3))
        for k in (1, 2):
            bounds[:, k - 1, 0, k] = noise / (lever * (lever + _COUPLER_MISS))
            bounds[:, k + 1, 0, k] = bounds[:, k + 1, 2, k] = noise / (lever * _COUPLER_MISS)
        q, r = np.linalg.qr(np.concatenate([design, bounds.reshape(-1, 4, 9)], axis=1))
        readings = self._rise.reshape(-1, 9, 1) / fringe[:, None, None]
        return np.linalg.solve(r, q[:, :9].transpose(0, 2, 1) @ readings).reshape(-1, 3, 3), lever

    def aim_near_pole(self, fringe: Floats, noise: Floats) -> Floats:
        """The best v for a node close to bar or cross, from phi's terms alone.

        There the lowest point is very sensitive to where theta's fringe seems to lie, and this is not.
        Phi's effect is Re[h·(w + iε)·e^{iv}], with w theta's distance from the pole and ε the couplers'
        miss. The null has w² + ε² = 4|h|², or w = 0 if the couplers do not reach that far.
        """
        level, slope = (-(self.surface[:, row, 2] + 1j * self.surface[:, row, 1]) / fringe for row in (0, 1))
        size, direction = np.abs(slope) + 1e-100, np.exp(1j * np.angle(slope))
        miss = (level / direction).imag
        doubt = noise * self.noise_gains[:, 1, 1:].max(axis=1) * (1 + self.noise_gains[:, 0, 1] * np.abs(level) / size)
        miss = np.where(np.abs(miss) > 2 * doubt, miss / size, 0)
        distance = np.sqrt(np.maximum(4 * size**2 - miss**2, 0))
        aims = -np.angle(-direction * (np.stack([distance, -distance]) + 1j * miss))
        return np.asarray(np.where(np.abs(aims[0]) < np.abs(aims[1]), aims[0], aims[1]))


@jit
def lowest_points(surfaces: Floats, low: Floats, high: Floats, nearest: bool) -> tuple[Floats, Floats]:
    """For each node, the (u, v) of least power between `low` and `high`, and the power saved there.

    With `nearest`, it is the minimum downhill from v = 0 and not the deepest.
    """
    moves, savings = np.empty((len(surfaces), 2)), np.empty(len(surfaces))
    scan = np.empty(_SCAN + 1)
    for node in range(len(surfaces)):
        surface, u_low, u_high, v_low = surfaces[node], low[node, 0], high[node, 0], low[node, 1]
        spacing = (high[node, 1] - v_low) / _SCAN
        for k in range(_SCAN + 1):
            scan[k] = _valley(surface, v_low + k * spacing, u_low, u_high)[1]
        best = min(max(round(-v_low / spacing), 0), _SCAN) if nearest and spacing else int(scan.argmin())
        for direction in (-1, 1):
            while 0 <= best + direction <= _SCAN and scan[best + direction] < scan[best]:
                best += direction
        left, right = v_low + max(best - 1, 0) * spacing, v_low + min(best + 1, _SCAN) * spacing
        for _ in range(40 if spacing else 0):
            inner, outer = right - _GOLDEN * (right - left), left + _GOLDEN * (right - left)
            if _valley(surface, inner, u_low, u_high)[1] < _valley(surface, outer, u_low, u_high)[1]:
                right = outer
            else:
                left = inner
        u, power = _valley(surface, (left + right) / 2, u_low, u_high)
        moves[node, 0], moves[node, 1], savings[node] = u, (left + right) / 2, -power
    return moves, savings


@in_kernels
def _valley(surface: Floats, v: float, low: float, high: float) -> tuple[float, float]:
    """The best u for this v, and the power there. Along u the surface is one sinusoid."""
    sine, versine = math.sin(v), 2 * math.sin(v / 2) ** 2
    level = surface[0, 1] * sine + surface[0, 2] * versine
    slope = surface[1, 0] + surface[1, 1] * sine + surface[1, 2] * versine
    bend = surface[2, 0] + surface[2, 1] * sine + surface[2, 2] * versine
    u = min(max(math.atan2(-slope, bend), low), high)
    return u, level + slope * math.sin(u) + 2 * bend * math.sin(u / 2) ** 2
