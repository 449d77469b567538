"""How sure a twin is of its parameters, and so of its matrix."""

from dataclasses import dataclass, replace

import numpy as np

from meshdsl.base.arrays import Floats, Indices
from meshdsl.twin.fields import matrix_at
from meshdsl.twin.model import Model
from meshdsl.twin.noise import above_dark
from meshdsl.twin.refine import Refined
from meshdsl.twin.samples import Samples
from meshdsl.twin.scores import balanced, block_score

_DRAWS = 4


@dataclass(frozen=True, eq=False)
class Uncertainty:
    sigmas: Floats  # by parameter
    draws: Floats  # (draws, parameters): changes that the readings would allow as well
    misfit: float = 0.0  # the E that the misfit points to
    of_amplitudes: float = 0.0  # the part of E that the draws give to the amplitudes, at random drives

    @property
    def learnable(self) -> float:
        """The part of E that more readings might lower."""
        return max(self.misfit, self.of_amplitudes)

    def errors(self, model: Model, drive: Floats, block: tuple[Indices, ...]) -> tuple[float, float]:
        """E between the model and its draws on this block; and the same for amplitudes alone."""
        matrix, errors = balanced(matrix_at(model, drive))[block], []
        if np.linalg.norm(matrix) < 1e-6:
            return 0.0, 0.0
        for draw in self.draws:
            other = balanced(matrix_at(replace(model, values=model.values + draw), drive))[block]
            amplitudes = np.linalg.norm(np.abs(other) - np.abs(matrix)) / np.sqrt(min(matrix.shape))
            errors.append((block_score(other, matrix).error, amplitudes))
        whole, amplitudes = np.sqrt(np.mean(np.square(errors), axis=0)).tolist()
        return whole, amplitudes

    def with_drift(self, drift: "Uncertainty") -> "Uncertainty":
        return Uncertainty(np.hypot(self.sigmas, drift.sigmas), self.draws + drift.draws)


def uncertainty_of(fit: Refined, samples: Samples, rng: np.random.Generator) -> Uncertainty:
    structure, curvature = fit.model.structure, fit.curvature
    draws = np.array([_draw(fit, samples, rng) for _ in range(_DRAWS)])
    variances = curvature.variances.copy()
    for part in (structure.at.input_gains, structure.at.output_gains):
        # All inputs trade against all outputs, so only a gain's ratio to its fellows is known.
        for port, row in enumerate(np.eye(structure.circuit.modes)):
            ratio = np.zeros(structure.static_size)
            ratio[part] = row - np.eye(len(row))[curvature.variances[part].argmin()]
            variances[part][port] = curvature.variance_of(ratio)
        variances[part] = np.where(variances[part] > 0, variances[part], np.median(variances[part]))
    return Uncertainty(np.sqrt(variances), draws)


def _draw(fit: Refined, samples: Samples, rng: np.random.Generator) -> Floats:
    """A random change of the size that the curvature allows.

    A lone MZI's coupler errors act only at second order, so the curvature allows more than the readings do.
    Such a draw is cut back, but for its phases, where the curvature is exact about what cannot be seen.
    """

    def cost(change: Floats) -> float:
        model = replace(fit.model, values=fit.model.values + change)
        return fit.weights.residuals(model.light(samples.inputs, samples.drives), above_dark(model, samples)).cost

    draw = fit.curvature.step(rng.standard_normal(fit.curvature.size))
    allowed = cost(0 * draw) + 10 * len(draw)  # a fair draw adds a half for each parameter
    for _ in range(3):
        if cost(draw) <= allowed:
            break
        draw[fit.model.structure.at.phases.stop :] /= 2
    return draw
