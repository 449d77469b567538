"""A user's target: a whole unitary or a part of one, checked and mended."""

import numbers
import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from meshdsl.arrays import Complexes, Indices
from meshdsl.errors import MeshError, MeshWarning

_EXACT = 1e-13
_WORTH_A_NOTE = 1e-10


@dataclass(frozen=True, eq=False)
class Target:
    """U[rows][:, columns] is to equal `entries`."""

    modes: int
    rows: Indices
    columns: Indices
    entries: Complexes

    @property
    def is_whole(self) -> bool:
        return self.entries.shape == (self.modes, self.modes)

    @property
    def norm(self) -> float:
        """What the Frobenius norm is divided by in E: √N for a whole matrix."""
        return float(np.sqrt(min(self.entries.shape)))

    def completed(self) -> Complexes:
        """A unitary that holds the target."""
        rows, columns = (
            np.concatenate([kept, np.delete(np.arange(self.modes), kept)]) for kept in (self.rows, self.columns)
        )
        unitary = np.empty((self.modes, self.modes), dtype=np.complex128)
        unitary[np.ix_(rows, columns)] = self.entries if self.is_whole else dilate(self.entries, self.modes)
        return unitary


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


def make_target(
    given: ArrayLike, modes: int, rows: Sequence[int] | None = None, columns: Sequence[int] | None = None
) -> Target:
    """`given` is the whole matrix, of which only these rows and columns count, or just that part."""
    matrix = as_matrix(given)
    kept_rows, kept_columns = _ports(rows, modes, "rows"), _ports(columns, modes, "columns")
    shape = (len(kept_rows), len(kept_columns))
    if 1 in shape and matrix.size == max(shape) and max(matrix.shape) == matrix.size:
        matrix = matrix.reshape(shape)
    if matrix.shape == (modes, modes) and (rows is not None or columns is not None):
        matrix = matrix[np.ix_(kept_rows, kept_columns)]
    if matrix.shape != shape:
        raise MeshError(_wrong_size(matrix.shape, shape, modes))
    if modes in shape:
        return Target(modes, kept_rows, kept_columns, _orthonormal(matrix))
    dilate(matrix, modes)
    return Target(modes, kept_rows, kept_columns, matrix)


def unit_vector(given: ArrayLike, modes: int) -> Complexes:
    vector = as_matrix(given)
    if vector.size != modes or max(vector.shape) != modes:
        raise MeshError(f"the target has shape {vector.shape}; give one vector of {modes} amplitudes")
    if not vector.any():
        raise MeshError("the vector is all zero; give one that carries light")
    vector = vector.ravel() / np.abs(vector).max()
    return np.asarray(vector / np.linalg.norm(vector))


def _ports(chosen: Sequence[int] | None, modes: int, label: str) -> Indices:
    ports = list(range(modes)) if chosen is None else np.ravel(chosen).tolist()
    valid = all(isinstance(port, numbers.Integral) and 0 <= int(port) < modes for port in ports)
    if not ports or not valid or len(set(ports)) < len(ports):
        raise MeshError(f"the {label} {ports!r:.60} must be different whole numbers from 0 to {modes - 1}")
    return np.array(ports, dtype=np.int64)


def _wrong_size(found: tuple[int, ...], wanted: tuple[int, int], modes: int) -> str:
    start = f"the target is {' x '.join(map(str, found))}, but the mesh has {modes} modes"
    if wanted != (modes, modes):
        return f"{start}; give {wanted[0]} x {wanted[1]} entries for the chosen rows and columns, or the whole matrix"
    if found == (modes, 2 * modes):
        return f"{start}; if those are real and imaginary parts side by side, save complex numbers such as 1+2j"
    if len(found) == 2 and found[0] == found[1]:
        return f"{start}; change the mesh's size (for a library mesh, -p n={found[0]}), or use --embed"
    return f"{start}; give a {modes} x {modes} matrix, or use --rows, --columns, --gather, --spread or --embed"


def _orthonormal(matrix: Complexes) -> Complexes:
    """Mend a matrix that is unitary only to its printed precision, with a warning."""
    wide = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    if np.abs(matrix).max() < 2 and np.linalg.norm(wide @ wide.conj().T - np.eye(len(wide))) < _EXACT * np.sqrt(
        len(wide)
    ):
        return matrix
    left, singular, right = np.linalg.svd(matrix, full_matrices=False)
    nearest: Complexes = left @ right
    step = 0.01 if np.allclose(matrix, matrix.round(2), rtol=0, atol=1e-7) else 0.0015
    if np.abs(nearest - matrix).max() > 0.95 * step or np.abs(singular - 1).max() > step * np.sqrt(max(matrix.shape)):
        mend = f"divide it by {singular[0]:.6g}" if singular[-1] > 0.99 * singular[0] else "check how it was saved"
        raise MeshError(
            f"the target is not unitary: its singular values run from {singular[-1]:.4g} to {singular[0]:.4g}, and a "
            f"lossless mesh needs them all to be 1; {mend}, or embed it in a larger mesh (--embed, meshdsl.embed)"
        )
    distance = np.linalg.norm(nearest - matrix) / np.sqrt(len(wide))
    if distance > _WORTH_A_NOTE:
        message = f"the target is unitary only to rounding; using the nearest unitary, at a distance of {distance:.1e}"
        warnings.warn(message, MeshWarning, stacklevel=5)
    return nearest


def dilate(block: Complexes, modes: int | None = None) -> Complexes:
    """A unitary whose top-left corner is `block`: of this size, or else the smallest."""
    _, singular, right = np.linalg.svd(block)
    if singular[0] > 1 + 1e-12:
        raise MeshError(
            f"this part of the target would amplify light: its largest singular value is {singular[0]:.6g}; "
            "divide it by that, or use --embed"
        )
    lost = 1 - np.pad(singular, (0, len(right) - len(singular))) ** 2
    spilt = (np.sqrt(np.abs(lost))[:, None] * right)[lost > 1e-13]
    needed = len(block) + len(spilt)
    if modes is not None and modes < needed:
        raise MeshError(
            f"this {len(block)} x {len(right)} matrix fits only in a unitary of {needed} modes or more, "
            f"and the mesh has {modes}; use a larger mesh"
        )
    isometry = np.concatenate([block, spilt, np.zeros(((modes or needed) - needed, len(right)))])
    return np.concatenate([isometry, np.linalg.qr(isometry, mode="complete").Q[:, len(right) :]], axis=1)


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
    largest = float(np.linalg.norm(block, 2))
    if largest < 1e-150:
        raise MeshError("the matrix is all zero, so it has no scale; give one that passes some light")
    return Embedding(dilate(block / largest, modes), 1 / largest, range(block.shape[1]), range(len(block)))
