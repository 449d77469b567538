"""Choose a solver by the structure of the mesh."""

from numpy.typing import ArrayLike

from meshdsl.compiler.mesh import Mesh, check_mesh
from meshdsl.errors import MeshError
from meshdsl.optics.settings import Settings
from meshdsl.solvers.grids import find_grid, solve_grid
from meshdsl.solvers.unitary import as_unitary


def solve(mesh: Mesh, target: ArrayLike) -> Settings:
    """Return settings for which `mesh.matrix(settings)` is the target."""
    check_mesh(mesh)
    unitary = as_unitary(target, mesh.modes)
    grid = find_grid(mesh.layout)
    if grid is None:
        raise MeshError(
            f"{mesh.title} is neither a rectangular nor a triangular mesh, so there is no exact solution; "
            "use one of those, or the target 'random'"
        )
    return solve_grid(mesh.layout, grid, unitary)
