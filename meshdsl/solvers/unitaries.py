"""From a user's matrix to a unitary: checking, mending rounding, and embedding."""

import warnings
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from meshdsl.base.arrays import Complexes, Indices, inverse_permutation
from meshdsl.base.errors import MeshError, MeshWarning
from meshdsl.base.limits import MODES, check_number, require_memory
from meshdsl.solvers.named import haar

LOST = 1e-13  # less power than this is rounding, and needs no mode to be lost to
_EXACT = 1e-13  # a matrix this near to lossless is taken as it is
_TEST_VECTORS = 4
_SVD_NOISE = 1e-12  # in a singular value
_WORTH_A_NOTE = 1e-10
_THREE_DECIMALS = 1.5e-3  # twice the most that rounding both parts of an entry to three decimals can move it
_TWO_DECIMALS = 0.0071  # the most that rounding them to two can


def as_matrix(target: ArrayLike) -> Complexes:
    """A complex copy, with finite entries."""
    if isinstance(target, str):
        raise MeshError(f"the target must be a matrix, not text; use meshdsl.load_target(mesh, {target[:40]!r})")
    try:
        matrix = np.array(target, dtype=np.complex128, order="C")
    except (TypeError, ValueError, OverflowError):
        raise MeshError("the target must be a matrix of numbers, with rows of equal length") from None
    if matrix.ndim not in (1, 2) or not matrix.size:
        raise MeshError(f"the target has shape {matrix.shape}; give one matrix")
    for index in np.argwhere(~(np.abs(matrix) < 1e150))[:1]:
        raise MeshError(f"the target's entry {index.tolist()} is NaN or infinite (counting from 0); correct it")
    return matrix


def _has_orthonormal_rows(matrix: Complexes) -> bool:
    """Tried on a few random vectors, which takes N² steps where the whole product takes N³."""
    vectors = np.random.default_rng(0).standard_normal((len(matrix), _TEST_VECTORS))
    miss = matrix @ (matrix.T @ vectors).conj() - vectors
    return bool(np.linalg.norm(miss) < _EXACT * np.linalg.norm(vectors))


def mended(block: Complexes, modes: int) -> tuple[Complexes, float]:
    """The nearest matrix that is part of a unitary of this size, and its distance. Only rounding is mended."""
    wide = block if len(block) <= block.shape[1] else block.T
    if np.abs(block).max() < 2 and _has_orthonormal_rows(wide):
        return block, 0.0
    left, singular, right = np.linalg.svd(block, full_matrices=False)
    # None may exceed 1, and light has only so many other modes to be lost to.
    wanted = np.where(np.arange(len(singular)) < sum(block.shape) - modes, 1, np.minimum(singular, 1))
    nearest: Complexes = (left * wanted) @ right
    # A block that had to be mended, and is as near to lossless as rounding explains, was meant to be lossless.
    was_mended = np.abs(singular - wanted).max() > _SVD_NOISE
    if was_mended and _is_rounding(block, left @ right, float(np.abs(singular - 1).max())):
        wanted, nearest = np.ones_like(singular), left @ right
    if not _is_rounding(block, nearest, float(np.abs(singular - wanted).max())):
        if modes not in block.shape:
            dilate(block, modes)  # which says why a part does not fit
        mend = f"divide it by {singular[0]:.6g}" if singular[-1] > 0.99 * singular[0] else "check how it was saved"
        raise MeshError(
            f"the target is not unitary: its singular values run from {singular[-1]:.4g} to {singular[0]:.4g}, and a "
            f"lossless mesh needs them all to be 1; {mend}, or embed it in a larger mesh (--embed, meshdsl.embed)"
        )
    distance = float(np.linalg.norm(nearest - block) / np.sqrt(len(wide)))
    if distance > _WORTH_A_NOTE:
        message = f"the target is unitary only to rounding; using the nearest unitary, at a distance of {distance:.1e}"
        if wanted.min() < 1:
            message = f"the target fits the mesh only to rounding; using the nearest that does, {distance:.1e} away"
        warnings.warn(message, MeshWarning, stacklevel=5)
    return nearest, distance


def _is_rounding(given: Complexes, nearest: Complexes, stretch: float) -> bool:
    """Three decimals' worth of error passes in any matrix, and two in one that really has only two.

    `stretch` is the most that a singular value had to move.
    """
    changes = np.abs(nearest - given)
    if changes.max() <= _THREE_DECIMALS and stretch <= _THREE_DECIMALS * np.sqrt(max(given.shape)):
        return True
    has_two_decimals = given.any() and np.allclose(given, given.round(2), rtol=0, atol=1e-7)
    return bool(has_two_decimals and stretch < 0.1 and np.sqrt(np.mean(changes[given != 0] ** 2)) <= _TWO_DECIMALS)


def dilate(block: Complexes, modes: int | None) -> Complexes:
    """A unitary whose top-left corner is `block`: of this size, or else the smallest."""
    _, singular, right = np.linalg.svd(block)
    if singular[0] > 1 + _SVD_NOISE:
        raise MeshError(
            f"the target would amplify light: its largest singular value is {singular[0]:.6g}; "
            "divide it by that, or use --embed"
        )
    lost = 1 - np.pad(singular, (0, len(right) - len(singular))) ** 2
    spilt = (np.sqrt(np.abs(lost))[:, None] * right)[lost > LOST]
    needed = len(block) + len(spilt)
    if modes is not None and modes < needed:
        raise MeshError(
            f"this {len(block)} x {len(right)} matrix fits only in a unitary of {needed} modes or more, "
            f"and the mesh has {modes}; use a larger mesh"
        )
    isometry = np.concatenate([block, spilt, np.zeros(((modes or needed) - needed, len(right)))])
    return np.concatenate([isometry, np.linalg.qr(isometry, mode="complete").Q[:, len(right) :]], axis=1)


def completed(block: Complexes, rows: Indices, columns: Indices, modes: int, rng: np.random.Generator) -> Complexes:
    """A unitary with `block` in these rows and columns, and random otherwise: zeros there would park nodes at bar."""
    corner = block
    if block.shape != (modes, modes):
        corner, (height, width) = dilate(block, modes), block.shape
        corner[height:] = haar(modes - height, rng) @ corner[height:]
        corner[:, width:] = corner[:, width:] @ haar(modes - width, rng)
    rows, columns = (np.concatenate([kept, np.delete(np.arange(modes), kept)]) for kept in (rows, columns))
    return corner[np.ix_(inverse_permutation(rows), inverse_permutation(columns))]


@dataclass(frozen=True, eq=False)
class Embedding:
    """unitary[outputs][:, inputs] = scale · matrix. The other inputs stay dark."""

    unitary: Complexes
    scale: float
    inputs: range
    outputs: range


def embed(matrix: ArrayLike, modes: int | None = None) -> Embedding:
    """Scale any matrix to a largest singular value of 1, and put it in the corner of a unitary."""
    block = np.atleast_2d(as_matrix(matrix))
    if modes is not None:
        check_number("modes", modes, 1, MODES, whole=True)
    require_memory(96 * (modes or sum(block.shape)) ** 2, "this embedding")
    largest = float(np.linalg.norm(block, 2))
    if largest < 1e-150:
        raise MeshError("the matrix is all zero, so it has no scale; give one that passes some light")
    return Embedding(dilate(block / largest, modes), 1 / largest, range(block.shape[1]), range(len(block)))
