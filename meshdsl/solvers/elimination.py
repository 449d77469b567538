"""Clements' and Reck's decompositions of a unitary into rotations of neighbouring lines, in O(N³)."""

import math

import numpy as np

from meshdsl.base.arrays import Complexes, Floats, Indices
from meshdsl.optics.jit import in_kernels, jit_when_busy
from meshdsl.optics.node import magnitude, phase_factor

_Entry = tuple[int, int]  # a row and a column
_PADDING = 4  # rows a power of two apart would compete for the same few places in the cache


def reck_pairs(modes: int) -> Indices:
    """(rotations, 2): the two lines of each rotation, in the order that light meets them."""
    return _neighbours(np.concatenate([np.arange(length) for length in range(modes - 1, -1, -1)]))


def clements_pairs(modes: int) -> Indices:
    near_inputs = [np.arange(diagonal, -1, -1) for diagonal in range(0, modes - 1, 2)]
    near_outputs = [np.arange(modes - 2, modes - 3 - diagonal, -1) for diagonal in range(1, modes - 1, 2)]
    return _neighbours(np.concatenate([*near_inputs, *near_outputs[::-1]]))


def _neighbours(upper: Indices) -> Indices:
    return np.stack([upper, upper + 1], axis=1)


def reck(unitary: Complexes) -> Complexes:
    """A block for each of `reck_pairs`, such that U = B_last···B_0."""
    work, blocks = _work_and_blocks(unitary.T)  # transposed, since rows are quicker to mix than columns
    _reck(work, blocks)
    return _with_factors(blocks, reck_pairs(len(work)), _diagonal(work))


def clements(unitary: Complexes) -> Complexes:
    work, blocks = _work_and_blocks(unitary)
    near_inputs = _clements(work, blocks)
    factors, pairs = _diagonal(work), clements_pairs(len(work))
    # The diagonal is left between the two halves; commute it to the outputs.
    ratio = factors[pairs[near_inputs:, 1]] * factors[pairs[near_inputs:, 0]].conj()
    blocks[near_inputs:, 0, 1] *= ratio
    blocks[near_inputs:, 1, 0] *= ratio.conj()
    return _with_factors(blocks, pairs, factors)


def _with_factors(blocks: Complexes, pairs: Indices, factors: Complexes) -> Complexes:
    """Put a phase factor on each line into the last block on that line."""
    last = np.zeros(len(factors), dtype=np.int64)
    np.maximum.at(last, pairs.ravel(), np.arange(pairs.size))
    blocks.reshape(-1, 2)[last] *= factors[:, None]
    return blocks


def _work_and_blocks(unitary: Complexes) -> tuple[Floats, Complexes]:
    """Each row's real parts and then its imaginary ones, as vector instructions want them; and room for the result."""
    modes = len(unitary)
    work = np.empty((modes, 2, modes + _PADDING))
    work[:, 0, :modes], work[:, 1, :modes] = unitary.real, unitary.imag
    return work, np.empty((modes * (modes - 1) // 2, 2, 2), dtype=np.complex128)


def _diagonal(work: Floats) -> Complexes:
    return np.asarray(work[:, 0].diagonal() + 1j * work[:, 1].diagonal())


@in_kernels
def _rotation(work: Floats, lost: _Entry, kept: _Entry, blocks: Complexes, number: int) -> tuple[float, complex]:
    """Real c and complex s with c·lost − s·kept = 0 and c² + |s|² = 1. The block that undoes it is stored."""
    x = complex(work[lost[0], 0, lost[1]], work[lost[0], 1, lost[1]])
    y = complex(work[kept[0], 0, kept[1]], work[kept[0], 1, kept[1]])
    norm = math.sqrt(x.real * x.real + x.imag * x.imag + y.real * y.real + y.imag * y.imag)
    if norm < 1e-120 or x == 0:
        c, s = 1.0, 0j
    elif magnitude(y) < 1e-30 * norm:
        c, s = 0.0, 1 + 0j
    else:
        c, s = magnitude(y) / norm, x * (1 / norm) * phase_factor(y).conjugate()
    blocks[number, 0, 0], blocks[number, 0, 1], blocks[number, 1, 0], blocks[number, 1, 1] = c, -s.conjugate(), s, c
    return c, s


@in_kernels
def _mix(work: Floats, lost: _Entry, kept: _Entry, c: float, s: complex) -> None:
    # Unsigned indices need no test for negative ones, which would keep vector instructions out.
    i, j, k, m = np.uint64(lost[0]), np.uint64(lost[1]), np.uint64(kept[0]), np.uint64(kept[1])
    xr, xi, yr, yi = work[i, 0, j], work[i, 1, j], work[k, 0, m], work[k, 1, m]
    work[i, 0, j], work[i, 1, j] = c * xr - (s.real * yr - s.imag * yi), c * xi - (s.real * yi + s.imag * yr)
    work[k, 0, m], work[k, 1, m] = c * yr + (s.real * xr + s.imag * xi), c * yi + (s.real * xi - s.imag * xr)


@jit_when_busy(lambda work, _blocks: len(work) ** 3 / 2)
def _reck(work: Floats, blocks: Complexes) -> None:
    done = 0
    for column in range(len(work) - 1, 0, -1):
        for row in range(column):
            c, s = _rotation(work, (row, column), (row + 1, column), blocks, done)
            for k in range(column + 1):
                _mix(work, (row, k), (row + 1, k), c, s)
            done += 1


@jit_when_busy(lambda work, _blocks: len(work) ** 3 / 2)
def _clements(work: Floats, blocks: Complexes) -> int:
    """Null the diagonals from the bottom left, by mixing columns and rows in turn. Returns how often it was columns."""
    modes, first, last = len(work), 0, len(blocks)
    for diagonal in range(modes - 1):
        for step in range(diagonal + 1):
            if diagonal % 2:
                row, column, last = modes - 1 - diagonal + step, step, last - 1
                c, s = _rotation(work, (row, column), (row - 1, column), blocks, last)
                for k in range(column, modes):
                    _mix(work, (row, k), (row - 1, k), c, s)
            else:
                row, column = modes - 1 - step, diagonal - step
                c, s = _rotation(work, (row, column), (row, column + 1), blocks, first)
                for k in range(row + 1):
                    _mix(work, (k, column), (k, column + 1), c, s)
                first += 1
    return first
