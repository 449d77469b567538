from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from support.reference import dense_matrix, uniform

import meshdsl
from meshdsl.optics.kernel import apply_nodes


def test_the_node_convention_with_an_asymmetric_matrix():
    matrix = meshdsl.load("rectangular", n=2).matrix(meshdsl.Settings([np.pi / 3], [np.pi / 2], [0, np.pi]))
    assert np.allclose(matrix, [[-0.5, 0.75**0.5 * 1j], [0.75**0.5, 0.5j]])


@pytest.mark.parametrize("batch", [0, 1, 33, 700])
def test_batches_of_any_width_and_the_input_is_left_alone(batch):
    mesh = meshdsl.load("triangular", n=60)
    settings, fields = uniform(mesh), np.random.default_rng(0).normal(size=(batch, 60)).T + 0j
    before = fields.copy()
    assert np.allclose(mesh.propagate(settings, fields), dense_matrix(mesh, settings) @ fields, rtol=0, atol=1e-12)
    assert np.array_equal(fields, before)


def test_the_kernel_rounds_as_plain_arithmetic_does():
    """Fused multiply-adds would make a first run differ from later, cached ones."""
    rng = np.random.default_rng(0)
    matrix, fields = (rng.normal(size=(2, width)) + 1j * rng.normal(size=(2, width)) for width in (2, 64))
    (a, b), (x, y) = matrix[0], fields
    top = apply_nodes(np.array([[0, 1]]), matrix[None], fields)[0]
    assert np.array_equal(top.real, a.real * x.real - a.imag * x.imag + b.real * y.real - b.imag * y.imag)


@pytest.mark.parametrize("name", ["rectangular", "triangular", "tree", "benes"])
def test_skipping_dark_nodes_changes_nothing(name):
    mesh = meshdsl.load(name, n=64)
    settings = uniform(mesh)
    dense = dense_matrix(mesh, settings)
    assert np.allclose(mesh.matrix(settings), dense, rtol=0, atol=1e-13)
    assert np.allclose(mesh.propagate(settings, 1j * np.eye(64)[63]), 1j * dense[:, 63], rtol=0, atol=1e-13)
    assert not mesh.propagate(settings, np.zeros(64)).any()


def test_callers_in_many_threads_share_the_helpers():
    mesh = meshdsl.load("rectangular", n=128)
    designs = [uniform(mesh, seed) for seed in range(4)]
    with ThreadPoolExecutor(4) as callers:
        matrices = list(callers.map(mesh.matrix, designs))
    for settings, matrix in zip(designs, matrices, strict=True):
        assert np.allclose(matrix, dense_matrix(mesh, settings), rtol=0, atol=1e-12)
