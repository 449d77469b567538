"""Measure the noise of the taps, from which the feedback's widths and its stopping point follow."""

import math
from collections.abc import Callable

import numpy as np

from meshdsl.base.arrays import Floats
from meshdsl.control.feedback.pooling import rms

_SAMPLES = 8  # n differences give σ to 1/√(2n), so these give it to 25 %
_DIMMEST_TAP = 0.2  # of the median fringe. By trial: a dimmer one is likely dead, and would inflate the pool

# In fringes. By trial, E is about ten times the noise, so a run with more than this would miss the usual tolerance.
_MOST_NOISE = 0.005
_MOST_REPEATS = 16  # a choice: the most that a run may be lengthened without being asked


def repeats_needed(scatter: Floats, fringe: Floats, repeats: int) -> int:
    """How many readings to average, given the scatter of an average of `repeats`. One dead tap must not decide it."""
    noise = np.quantile(np.minimum(scatter / fringe, 1), 0.5, method="lower")
    return min(max(math.ceil(repeats * (noise / _MOST_NOISE) ** 2), 1), _MOST_REPEATS)


def repeat_noise(first: Floats, read: Callable[[], Floats], fringe: Floats, *, quick: bool) -> Floats:
    """The noise of each tap's mean over the probes. `read` repeats the readings `first`: once, if `quick`."""
    repeats = [first, read()]
    wanted = 1 if quick else _SAMPLES / first.size
    while len(repeats) - 1 < wanted and not np.array_equal(repeats[0], repeats[1]):
        repeats.append(read())
    spread = np.sqrt(np.var(repeats, axis=0, ddof=1).mean(axis=0) / len(first))
    # One node has too few samples. Noise may follow a tap's gain or not, so pool it both ways.
    scale = np.maximum(fringe, _DIMMEST_TAP * np.median(fringe))
    return np.asarray(np.maximum(rms(spread), rms(spread / scale) * scale))


def null_uncertainty(noise: Floats, jitter: Floats, widths: Floats, lever: Floats) -> Floats:
    """The error that a noise of σ fringes, and the jitter, leave after a stencil.

    An error a gives a slope of a along theta. Along phi it gives a·lever, and as much again for each radian
    that theta is off the null. So the slopes' noise is the errors'.
    """
    theta = np.hypot(noise / (2 * widths[:, 0]), jitter / 4)
    phi = noise / (2 * widths[:, 1] * np.hypot(lever, widths[:, 0]))
    # A phi that is v off leaves lever·sin(v/2). So even a phi that is lost costs only about half the lever.
    return np.asarray(np.hypot(theta, np.minimum(phi, np.hypot(lever, theta) / 2)))
