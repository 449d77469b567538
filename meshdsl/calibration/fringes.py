"""Fit a heater's curve to a sweep: power = level + swing·cos(phase(drive))."""

from typing import Literal, NamedTuple, TypeAlias

import numpy as np
from numpy.polynomial import Chebyshev, Polynomial, chebyshev, polynomial

from meshdsl.base.arrays import Floats

CurveKind: TypeAlias = Literal["cubic", "table"]

FEWEST_POINTS = 12
WEAK_VISIBILITY = 0.1
_POOR_RESIDUAL = 0.05
_TABLE = np.linspace(0, 1, 129)
MOST_PHASE = 120.0


class Fringes(NamedTuple):
    """For each sweep. `phase` is a Chebyshev series over drives from 0 to 1, and rises with the drive."""

    phase: Floats
    level: Floats
    swing: Floats
    residual: Floats  # rms, as a fraction of the swing

    @property
    def visibility(self) -> Floats:
        return np.asarray(self.swing / np.maximum(self.level, self.swing + 1e-300))

    def curves(self, kind: CurveKind) -> Floats:
        """Four coefficients, constant first, or the phase at evenly spaced drives."""
        if kind == "table":
            return np.asarray(chebyshev.chebval(2 * _TABLE - 1, self.phase.T))
        to_powers = [np.pad(Chebyshev.basis(k, [0, 1]).convert(kind=Polynomial).coef, (0, 3 - k)) for k in range(4)]
        return self.phase @ np.array(to_powers)


def curve_table(curves: Floats, kind: CurveKind) -> Floats:
    """Curves of either kind as phases at evenly spaced drives."""
    return curves if kind == "table" else np.asarray(polynomial.polyval(_TABLE, np.moveaxis(curves, -1, 0)))


def phase_at(tables: Floats, drives: Floats) -> Floats:
    place = drives * (tables.shape[-1] - 1)
    left = np.minimum(place.astype(np.int64), tables.shape[-1] - 2)
    low, high = (np.take_along_axis(tables, (left + k)[..., None], axis=-1)[..., 0] for k in (0, 1))
    return np.asarray(low + (high - low) * (place - left))


def drive_for(tables: Floats, phases: Floats) -> Floats:
    """The drive nearest mid-range that gives each phase, modulo 2π. Outside 0 to 1 where there is none."""
    middle = (tables[..., 0] + tables[..., -1]) / 2
    phases = middle + np.angle(np.exp(1j * (phases - middle)))
    left = np.clip((tables <= phases[..., None]).sum(axis=-1) - 1, 0, tables.shape[-1] - 2)
    low, high = (np.take_along_axis(tables, (left + k)[..., None], axis=-1)[..., 0] for k in (0, 1))
    return np.asarray((left + (phases - low) / np.maximum(high - low, 1e-9)) / (tables.shape[-1] - 1))


def fit_fringes(drives: Floats, powers: Floats, kind: CurveKind = "cubic") -> Fringes:
    """`powers` is (sweeps, points), all at the same `drives` from 0 to 1."""
    scale = np.maximum(np.ptp(powers, axis=1, keepdims=True), 1e-300)
    data = (powers - powers[:, :1]) / scale  # exactly 0 if flat, whereas the mean has rounding errors
    data -= data.mean(axis=1, keepdims=True)
    degree = 3 if kind == "cubic" else min(max(len(drives) // 4, 3), 10)
    basis = np.asarray(chebyshev.chebvander(2 * drives - 1, degree), dtype=np.float64)
    fitted = _refine(basis[:, :4], data, _first_guess(drives, data))
    if kind == "table":
        fitted = _refine(basis, data, np.pad(fitted, ((0, 0), (0, basis.shape[1] - 4))))
    level, swing, phase = fitted[:, 0], fitted[:, 1], fitted[:, 2:]
    # A slow slope fits a fringe of any size. The data themselves swing by one half.
    size = np.minimum(np.abs(swing), 0.55)
    residual = np.sqrt(np.mean(_miss(basis, data, fitted) ** 2, axis=1)) / np.maximum(size, 1e-9)
    phase[:, 0] += np.pi * (swing < 0)
    phase *= np.where(phase[:, 1:2] < 0, -1, 1)
    return Fringes(phase, powers.mean(axis=1) + np.clip(level, -0.5, 0.5) * scale[:, 0], size * scale[:, 0], residual)


def _first_guess(drives: Floats, data: Floats) -> Floats:
    """The best pure sinusoid, from a scan over the frequencies that the points can resolve."""
    best, least = np.zeros((len(data), 6)), np.full(len(data), np.inf)
    for span in np.arange(1.5, min(MOST_PHASE, 2.5 / np.diff(np.unique(drives)).max()) + 0.3, 0.3):
        angle = span * (drives - 0.5)
        design = np.stack([np.ones_like(angle), np.cos(angle), -np.sin(angle)], axis=1)
        level, cosine, sine = weights = np.linalg.lstsq(design, data.T, rcond=None)[0]
        misfit = ((design @ weights - data.T) ** 2).sum(axis=0)
        better, least = misfit < least, np.minimum(misfit, least)
        best[better, :4] = np.stack(
            [level, np.hypot(cosine, sine), np.arctan2(sine, cosine), 0 * level + span / 2], axis=1
        )[better]
    return best


def _miss(basis: Floats, data: Floats, fitted: Floats) -> Floats:
    return np.asarray(fitted[:, :1] + fitted[:, 1:2] * np.cos(fitted[:, 2:] @ basis.T) - data)


def _refine(basis: Floats, data: Floats, fitted: Floats) -> Floats:
    """Levenberg-Marquardt on all sweeps at once. SciPy's takes one problem at a time."""
    damping, miss = np.full(len(data), 1e-2), _miss(basis, data, fitted)
    for _ in range(40):
        phase = (fitted[:, 2:] @ basis.T)[..., None]
        slopes = np.concatenate(
            [np.ones_like(phase), np.cos(phase), -fitted[:, 1, None, None] * np.sin(phase) * basis], axis=2
        )
        normal = slopes.transpose(0, 2, 1) @ slopes + damping[:, None, None] * np.eye(fitted.shape[1])
        step = np.linalg.solve(normal, slopes.transpose(0, 2, 1) @ miss[..., None])[..., 0]
        trial = _miss(basis, data, fitted - step)
        better = (trial**2).sum(axis=1) <= (miss**2).sum(axis=1)
        fitted[better], miss[better] = (fitted - step)[better], trial[better]
        damping = np.clip(np.where(better, damping / 10, damping * 10), 1e-10, 1e6)
        if np.abs(step).max() < 1e-9:
            break
    return fitted


def complaint(visibility: float, residual: float) -> str:
    """What is doubtful about one fit, if anything."""
    if not is_usable(visibility, residual):
        return "shows no clear fringe: check the heater, the detector, their wiring and the light"
    if visibility < WEAK_VISIBILITY:
        return f"has a weak fringe (visibility {visibility:.3f}), so noise counts for more"
    return f"fits poorly (residual {residual:.0%}): use more points, or a table" if residual > _POOR_RESIDUAL else ""


def is_usable(visibility: float, residual: float) -> bool:
    return visibility > 1e-4 and residual < 0.35
