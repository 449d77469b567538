"""Check a user's target matrix."""

import warnings

import numpy as np
from numpy.typing import ArrayLike

from meshdsl.arrays import Complexes
from meshdsl.errors import MeshError, MeshWarning
from meshdsl.optics.measures import matrix_error

_EXACT = 1e-13
_WORTH_A_NOTE = 1e-10
_ROUNDING = 1e-3


def as_unitary(target: ArrayLike, modes: int) -> Complexes:
    """Return a unitary copy of the target. One that is unitary only to rounding is mended, with a warning."""
    try:
        matrix = np.array(target, dtype=np.complex128, order="C")
    except (TypeError, ValueError):
        raise MeshError("the target must be a matrix of numbers, with rows of equal length") from None
    if matrix.shape != (modes, modes):
        raise MeshError(
            f"the target has shape {matrix.shape}, but the mesh has {modes} modes; "
            f"give a {modes} x {modes} matrix, or change the size of the mesh"
        )
    for row, column in np.argwhere(~np.isfinite(matrix))[:1]:
        raise MeshError(f"the target's entry [{row}, {column}] is not a finite number; correct it")
    if np.abs(matrix).max() < 2 and matrix_error(matrix @ matrix.conj().T, np.eye(modes) + 0j) < _EXACT:
        return matrix
    left, singular, right = np.linalg.svd(matrix)
    if np.abs(singular - 1).max() > _ROUNDING * np.sqrt(modes):
        raise MeshError(
            f"the target is not unitary: its singular values run from {singular[-1]:.4g} to {singular[0]:.4g}, "
            "and a lossless mesh needs them all to be 1; normalise it, or check how it was saved"
        )
    nearest: Complexes = left @ right
    distance = matrix_error(nearest, matrix)
    if distance > _WORTH_A_NOTE:
        message = f"the target is unitary only to rounding; using the nearest unitary, {distance:.1e} away"
        warnings.warn(message, MeshWarning, stacklevel=3)
    return nearest
