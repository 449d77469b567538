import numpy as np
import pytest

import meshdsl
from meshdsl.optics.measures import block_error


@pytest.mark.parametrize("shape", [(8, 2), (2, 8)])
def test_a_plot_and_a_run_give_a_block_the_same_error(shape):
    # Two unit vectors, each turned by an angle a towards a dark port, are 2 sin(a / 2) from where they were.
    target, angle = np.eye(*shape), 0.4
    actual = np.cos(angle) * target + np.sin(angle) * target[::-1, ::-1]
    assert block_error(3 * actual, target) == pytest.approx(2 * np.sin(angle / 2))
    titles = [axes.get_title() for axes in meshdsl.plot_matrix(3 * actual, target).axes]
    assert "|difference|, E = 4.0e-01" in titles
