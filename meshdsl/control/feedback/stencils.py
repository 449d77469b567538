"""Where to read. A stencil is a few points round a centre, and its width is in radians, from the centre to each side.

A heater's curvature biases a wide stencil, and noise spoils a narrow one.
"""

import numpy as np

from meshdsl.base.arrays import Floats
from meshdsl.control.feedback.nulling import TINY

# For theta and for phi, a point is at the centre (0), below it (1) or above it (2). The orders spare writes.
Stencil = tuple[tuple[int, int], ...]
GRID: Stencil = ((0, 1), (0, 2), (1, 2), (1, 0), (1, 1), (2, 1), (2, 0), (2, 2))  # 3 × 3, with the centre
CORNERS: Stencil = ((1, 1), (1, 2), (2, 2), (2, 1))  # show how the heaters interact: all that phi does near a pole
AXES: Stencil = ((1, 0), (2, 0), (0, 1), (0, 2))  # show the two slopes, whatever the model has wrong
AXES_AND_CORNER: Stencil = ((1, 0), (2, 0), (2, 1), (0, 1), (0, 2))  # the fewest that fix a whole parabola
SIDES: Stencil = ((1, 0), (1, 1), (1, 2), (2, 2), (2, 1), (2, 0))  # with the centre, enough to start a model from

# The survey's three points should spread round the circle, yet stay clear of ±π, where the outer two
# would coincide. They do so even for a heater that is 50 % strong.
WIDE = 1.75
# The first stencil after the survey. By trial; on a poor chip, the survey's own miss is about as large.
MEDIUM = 0.3
# The first stencil after a guess. By trial: a wider one forgives a worse guess, and is more biased.
WARM = 0.1
# The rise across it is h²/4, or 3e-11 of a fringe, of which double precision still holds five digits.
_NARROWEST = 1e-5
# However great the noise, for theta and for phi. By trial: wider stencils average more, and need truer heaters.
_WIDEST_THETA, _WIDEST_PHI = 1.5, 1.2
# Phi's heat leaks into theta, so its width is capped (by trial) where 5 % of it would be all of theta's.
_MOST_ASPECT = 20
_JITTERS = 20  # in a width, so that a heater's steps blur the fringe's shape by about 5 %

# κ in: true phase = u + κ·u². An assumption about heaters. 6 % of curvature over a range of 2.6π is 0.007.
_CURVATURE = 0.01


def points(stencil: Stencil, centre: Floats, widths: Floats, end: float) -> list[Floats]:
    """The phases at each point, all within `end` of mid-range."""
    widths = np.minimum(widths, end)
    below, above = -np.minimum(widths, end + centre), np.minimum(widths, end - centre)
    # Two points close together tell no more than one. With under a third of a width on one side, both go on the other.
    below, above = (
        np.where(below > -widths / 3, above / 2, below),
        np.where(above < widths / 3, below / 2, above),
    )
    places = np.stack([centre, centre + below, centre + above])
    return [np.stack([places[i, :, 0], places[j, :, 1]], axis=1) for i, j in stencil]


def curvature_bias(widths: Floats) -> Floats:
    """The error that a heater's curvature leaves after a stencil.

    Both outer points slide by κh², and the null seems to slide with them. That is an error of κh²/2
    for a heater as bent as we allow, and a tenth of it is taken as typical of what the model leaves.
    """
    return np.asarray(_CURVATURE * widths[:, 0] ** 2 / 20)


def narrowest_useful(noise: Floats, lever: Floats, jitter: Floats | float = 0.0) -> Floats:
    """The widths below which a noise of σ fringes, or the jitter, does more harm than curvature."""
    # Noise misplaces the null by about σ/h and curvature by κh², which are equal at the cube root.
    balanced = np.cbrt(noise / _CURVATURE)
    # The fringe comes from a second difference, with a relative noise of 2√6·σ/h². This holds that to 5 %.
    shows_fringe = np.maximum(10 * np.sqrt(noise), np.minimum(_JITTERS * jitter, MEDIUM))
    theta = np.clip(np.maximum(balanced, shows_fringe), _NARROWEST, _WIDEST_THETA)
    # Phi's noise is 1/lever times theta's, under the same cube root. Its rise, (lever·h)²/4, must be 12σ (by trial).
    phi = np.maximum(theta / np.cbrt(lever + TINY), 7 * np.sqrt(noise) / (lever + TINY))
    return np.stack([theta, np.minimum(phi, np.minimum(_WIDEST_PHI, _MOST_ASPECT * theta))], axis=1)


def reach(widths: Floats) -> Floats:
    """How far from its centre a stencil is believed.

    Three widths, and up to 30 for one so fine that they add up to no more than 0.03 rad. By trial:
    a longer reach saves rounds after a neighbour's heat has moved the null, and magnifies the noise.
    """
    return np.asarray(np.minimum(np.maximum(3 * widths, np.minimum(30 * widths, 0.03)), np.pi / 2))


def next_widths(widths: Floats, move: Floats, unsure: Floats, lever: Floats) -> Floats:
    """As wide as the null is `unsure`. The model reaches past a stencil, so it need not hold the null."""
    moved = np.abs(move[:, 0])
    # A move of nearly three widths or more may have been cut short by `reach`: let the next go as far again.
    theta = np.maximum(unsure, np.where(moved > 2.9 * widths[:, 0], moved / 3, 0))
    return np.asarray(np.minimum(np.stack([theta, theta / np.maximum(lever, 1 / _MOST_ASPECT)], axis=1), MEDIUM))
