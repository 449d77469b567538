"""How far predicted powers are from those read, and how much of that is the twin's fault."""

import math
from typing import NamedTuple

import numpy as np

from meshdsl.base.arrays import Floats, Indices
from meshdsl.twin.kernels import Singles
from meshdsl.twin.model import Model
from meshdsl.twin.noise import above_dark
from meshdsl.twin.samples import Samples

ERROR_PER_DISTANCE = 2.0  # an error E, spread at random over the fields, moves the powers by about E / 2
_MOST_PER_DISTANCE = 3.0
_LAG = 0.01  # of a step in the drives: small enough to change the powers in proportion


class Comparison(NamedTuple):
    """Each row of `predicted` and `read` is a reading's powers above the dark levels, as shares of their sum."""

    inputs: Indices
    predicted: Floats
    read: Floats

    @property
    def distances(self) -> Floats:
        """Total variation, by reading."""
        return np.asarray(np.abs(self.predicted - self.read).sum(axis=1) / 2)

    def misfit(self, noise: float) -> float:
        """The distance beyond noise, without stray readings. A median for each input keeps a local fault in."""
        distances = self.distances
        groups = [distances[self.inputs == port] for port in np.unique(self.inputs)]
        typical = [np.median(group if len(group) >= 3 else distances) for group in groups]
        square = max(float(np.mean(np.square(typical))), _trimmed_mean(distances) ** 2)
        return float(np.sqrt(max(square - noise**2, 0)))

    @property
    def error_per_distance(self) -> float:
        """An error in a field shows in proportion to that field, so light that stays in few outputs shows less."""
        outputs = np.count_nonzero(self.predicted.any(axis=0))
        ratio = np.sqrt(np.pi * outputs) / max(np.sqrt(self.predicted).sum(axis=1).mean(), 1e-30)
        return float(np.clip(ratio, ERROR_PER_DISTANCE, _MOST_PER_DISTANCE))


def compare(model: Model, samples: Samples) -> Comparison:
    samples = samples[samples.is_useful]
    predicted, read = model.light(samples.inputs, samples.drives), above_dark(model, samples)
    return Comparison(samples.inputs, _shares(model, samples, predicted), _shares(model, samples, read))


def noise_distance(model: Model, samples: Samples, pairs: Indices) -> float:
    """The distance that a perfect twin would be off by, from pairs of readings that were set alike.

    Heaters that have not settled keep a share of the drives before. That parts a pair too, but it biases the fit,
    so it must not be excused as noise.
    """
    if len(pairs) < 3:
        return 0.0
    read, lagging = [], []
    for rows in pairs.T:
        now = samples[rows]
        read.append(_shares(model, now, above_dark(model, now)))
        drives = now.drives + _LAG * (samples.drives[np.maximum(rows - 1, 0)] - now.drives)
        lagging.append(_shares(model, now, model.light(now.inputs, drives)))
    gaps, by_lag = read[0] - read[1], lagging[0] - lagging[1]
    lag = max(float(np.vdot(by_lag, gaps)), 0) / max(float(np.vdot(by_lag, by_lag)), 1e-30)
    distances = [_trimmed_mean(np.abs(left).sum(axis=1) / 2) for left in (gaps, gaps - lag * by_lag)]
    return min(distances) / math.sqrt(2)  # a stray reading can spoil the lag


def _trimmed_mean(distances: Floats) -> float:
    """Without the worst twentieth, and at least one."""
    return float(np.sort(distances)[: max(len(distances) * 19 // 20, 1)].mean())


def _shares(model: Model, samples: Samples, light: Singles) -> Floats:
    """A lone detector would always have the whole of the sum, so its share is of an even split of the light."""
    units = samples.is_read * model.units[:, None]
    powers = np.maximum(light, 0) * units
    whole = np.where(samples.is_read.sum(axis=0) > 1, powers.sum(axis=0), units.mean(axis=0))
    return np.asarray(powers / np.maximum(whole, 1e-300)).T
