"""Describe, verify and program feedforward photonic meshes. The public API is `__all__`."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from meshdsl.version import __version__ as __version__

# Each name is imported on first use, so that checking a mesh loads no heavy library.
_HOMES = {
    "Backend": "control.backend",
    "InstrumentError": "errors",
    "Loss": "control.loss",
    "Mesh": "compiler.mesh",
    "MeshError": "errors",
    "MeshWarning": "errors",
    "Plan": "control.plan",
    "Settings": "optics.settings",
    "SimulatedChip": "backends.simulated",
    "calibrate": "control.sweeps",
    "check_driver": "backends.lab.conformance",
    "compare": "report.study",
    "diagnose": "control.diagnosis",
    "draw": "report.diagrams",
    "embed": "solvers.unitaries",
    "execute": "control.execution",
    "export_design": "formats.peers.convert",
    "fit_sweep": "control.fringes",
    "import_design": "formats.peers.convert",
    "load": "compiler.build",
    "load_calibration": "control.calibration",
    "load_chip": "backends.simulated",
    "load_drives": "control.drives",
    "load_network": "onn.network",
    "load_plan": "control.plan",
    "load_settings": "formats.settings_files",
    "load_target": "formats.matrices",
    "loads": "compiler.build",
    "make_plan": "control.planning",
    "open_bench": "backends.lab.bench",
    "plot_convergence": "report.plots",
    "plot_matrix": "report.plots",
    "plot_probes": "report.plots",
    "save_settings": "formats.settings_files",
    "solve": "solvers.dispatch",
    "symbolic_matrix": "proofs.symbolic",
    "verify": "proofs.verification",
}
__all__ = list(_HOMES)

if TYPE_CHECKING:
    from meshdsl.backends.lab.bench import open_bench as open_bench
    from meshdsl.backends.lab.conformance import check_driver as check_driver
    from meshdsl.backends.simulated import SimulatedChip as SimulatedChip
    from meshdsl.backends.simulated import load_chip as load_chip
    from meshdsl.compiler.build import load as load
    from meshdsl.compiler.build import loads as loads
    from meshdsl.compiler.mesh import Mesh as Mesh
    from meshdsl.control.backend import Backend as Backend
    from meshdsl.control.calibration import load_calibration as load_calibration
    from meshdsl.control.diagnosis import diagnose as diagnose
    from meshdsl.control.drives import load_drives as load_drives
    from meshdsl.control.execution import execute as execute
    from meshdsl.control.fringes import fit_sweep as fit_sweep
    from meshdsl.control.loss import Loss as Loss
    from meshdsl.control.plan import Plan as Plan
    from meshdsl.control.plan import load_plan as load_plan
    from meshdsl.control.planning import make_plan as make_plan
    from meshdsl.control.sweeps import calibrate as calibrate
    from meshdsl.errors import InstrumentError as InstrumentError
    from meshdsl.errors import MeshError as MeshError
    from meshdsl.errors import MeshWarning as MeshWarning
    from meshdsl.formats.matrices import load_target as load_target
    from meshdsl.formats.peers.convert import export_design as export_design
    from meshdsl.formats.peers.convert import import_design as import_design
    from meshdsl.formats.settings_files import load_settings as load_settings
    from meshdsl.formats.settings_files import save_settings as save_settings
    from meshdsl.onn.network import load_network as load_network
    from meshdsl.optics.settings import Settings as Settings
    from meshdsl.proofs.symbolic import symbolic_matrix as symbolic_matrix
    from meshdsl.proofs.verification import verify as verify
    from meshdsl.report.diagrams import draw as draw
    from meshdsl.report.plots import plot_convergence as plot_convergence
    from meshdsl.report.plots import plot_matrix as plot_matrix
    from meshdsl.report.plots import plot_probes as plot_probes
    from meshdsl.report.study import compare as compare
    from meshdsl.solvers.dispatch import solve as solve
    from meshdsl.solvers.unitaries import embed as embed


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'meshdsl' has no attribute '{name}'")
    return getattr(import_module(f"meshdsl.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
