"""Describe, verify and program feedforward photonic meshes. The public API is `__all__`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

# Each name is imported on first use, so that checking a mesh loads no heavy library.
_HOMES = {
    "Backend": "control.backend",
    "Mesh": "compiler.mesh",
    "MeshError": "errors",
    "MeshWarning": "errors",
    "Plan": "control.plan",
    "Settings": "optics.settings",
    "SimulatedChip": "backends.simulated",
    "execute": "control.execution",
    "load": "compiler.build",
    "load_plan": "control.plan",
    "loads": "compiler.build",
    "make_plan": "control.planning",
    "solve": "solvers.dispatch",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from meshdsl.backends.simulated import SimulatedChip as SimulatedChip
    from meshdsl.compiler.build import load as load
    from meshdsl.compiler.build import loads as loads
    from meshdsl.compiler.mesh import Mesh as Mesh
    from meshdsl.control.backend import Backend as Backend
    from meshdsl.control.execution import execute as execute
    from meshdsl.control.plan import Plan as Plan
    from meshdsl.control.plan import load_plan as load_plan
    from meshdsl.control.planning import make_plan as make_plan
    from meshdsl.errors import MeshError as MeshError
    from meshdsl.errors import MeshWarning as MeshWarning
    from meshdsl.optics.settings import Settings as Settings
    from meshdsl.solvers.dispatch import solve as solve


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'meshdsl' has no attribute '{name}'")
    return getattr(import_module(f"meshdsl.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
