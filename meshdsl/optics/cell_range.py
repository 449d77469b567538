"""How much of the reference node a cell can stand in for, found numerically so that any cell will do."""

from functools import cache
from itertools import product
from typing import NamedTuple

import numpy as np

from meshdsl.base.arrays import Complexes, Floats
from meshdsl.optics.cell import Cell

_DARK = 1e-8  # an amplitude that counts as a null
_GRIDS = (33, *[7] * 40)  # points on a side. Each later grid spans 3.4 steps of the one before, down to about 1e-10 rad


class CellRange(NamedTuple):
    """The least and the most theta of the reference node that the cell can give.

    A complete cell can null any input, so it gives every split with every phi.
    """

    least: float
    most: float
    is_complete: bool

    @property
    def has_every_split(self) -> bool:
        return self.least == 0 and self.most == np.pi


@cache
def cell_range(cell: Cell) -> CellRange:
    # What a cell cannot null lies about the axis of its first tunable part, which is one of these after the fixed ones.
    x, y, z = np.array([point for point in product((-1, 0, 1), repeat=3) if np.abs(point).sum() in (1, 3)]).T
    polar = np.arctan2(np.hypot(x, y), z)
    states = np.stack([np.cos(polar / 2), np.sin(polar / 2) * np.exp(1j * np.arctan2(y, x))], axis=1)
    front = cell.split_at_phi()[0].at_rest()
    left = _least_left(cell, np.concatenate([np.eye(2), states @ front.conj()]))
    off_bar, off_cross = np.where(left[:2] < _DARK, 0, 2 * np.arcsin(np.minimum(left[:2], 1))).tolist()
    return CellRange(off_cross, np.pi - off_bar, bool(left.max() < _DARK))


def _least_left(cell: Cell, light: Complexes) -> Floats:
    """For each input, the least amplitude at the bottom output: on a grid of both controls, then on ever finer ones."""
    best, half_width = np.zeros((len(light), 2)), 2 * np.pi
    for points in _GRIDS:
        steps = np.linspace(-half_width, half_width, points)
        phases = best[:, None] + np.stack(np.meshgrid(steps, steps), axis=-1).reshape(-1, 2)
        left = np.abs((cell.driven(phases)[..., 1, :] * light[:, None]).sum(axis=-1))
        best, half_width = phases[np.arange(len(light)), left.argmin(axis=1)], 1.7 * (steps[1] - steps[0])
    return np.asarray(left.min(axis=1))
