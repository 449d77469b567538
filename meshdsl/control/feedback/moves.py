"""Where to go after a fit. Phases are (nodes, 2) radians from mid-range, and each heater's range is ± `end`."""

import numpy as np

from meshdsl.base.arrays import Flags, Floats, Indices
from meshdsl.control.feedback.fit import Fit
from meshdsl.control.feedback.model import Model
from meshdsl.control.feedback.nulling import TINY
from meshdsl.control.feedback.stencils import reach

_ROOM_PER_FRINGE = 100  # rad. By trial: a null that is 1 % shallower must have a radian more room to be taken
_HARMLESS_PHI_MOVE = 0.02  # rad. By trial: a smaller move disturbs no neighbour, so it need not prove its worth
_CLEAR = 1.0  # σ of a slope. A wrong move of a weak phi costs as little as a missed one


def roomier_null(model: Model, end: float) -> Floats:
    """Of a node's two nulls, half a turn of phi apart, the one further from the ends."""
    middle = np.zeros((len(model.values), 2))
    nulls = [model.null(middle, -end, end, farther=farther) for farther in (False, True)]
    costs = [np.abs(null).max(axis=1) + _ROOM_PER_FRINGE * model.power(null) / model.fringe for null in nulls]
    return np.where((costs[0] <= costs[1])[:, None], *nulls)


def trusted_moves(widths: Floats, lever: Floats, ages: Indices) -> Floats:
    """The longest moves that a stencil can vouch for. `ages` counts each node's rounds at its present null."""
    theta, phi = reach(widths).T
    # A weak phi may go further, while it moves the light no more than theta may.
    phi = np.maximum(phi, theta / (lever + TINY))
    # A weak phi's moves are large and disturb its neighbours, so after three free rounds they must die down.
    # The rate is by trial: a faster one can strand phi, and a slower one costs rounds.
    return np.stack([theta, np.minimum(phi, np.pi * 0.5 ** np.maximum(ages - 2, 0))], axis=1)


def nearest_null(model: Model, centre: Floats, farthest: Floats, end: float, goal: Floats) -> tuple[Floats, Flags]:
    """The lowest point in reach, and whether going past the end of a range would remove over twice the `goal`."""
    free = model.null(centre, centre - farthest, centre + farthest)
    outside = np.abs(free).max(axis=1) > end
    if not outside.any():
        return free, outside
    held = _lowest(model, centre, farthest, end)
    return held, outside & (model.power(held) - model.power(free) > 4 * goal**2 * model.fringe)


def spare_idle_phi(fit: Fit, centre: Floats, null: Floats, farthest: Floats, end: float, widths: Floats) -> Floats:
    """Move theta alone where the readings do not show which way phi should go, as at a pole."""
    harmless = np.minimum(widths[:, 1], _HARMLESS_PHI_MOVE)
    doubtful = np.abs(null - centre)[:, 1] > harmless
    if not doubtful.any():
        return null
    theta_alone, step = _lowest(fit.model, centre, farthest * [1, 0], end), harmless[:, None] * [0, 1]
    slope, doubt = fit.saving(theta_alone - step, theta_alone + step)
    return np.where((doubtful & (np.abs(slope) < _CLEAR * doubt))[:, None], theta_alone, null)


def _lowest(model: Model, centre: Floats, farthest: Floats, end: float) -> Floats:
    return model.null(centre, np.maximum(centre - farthest, -end), np.minimum(centre + farthest, end))
