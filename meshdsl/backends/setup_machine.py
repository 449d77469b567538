"""A simulated chip behind a simulated generator chain, fed by one laser."""

import numpy as np

from meshdsl.arrays import Complexes, Floats
from meshdsl.backends.simulated import SimulatedChip
from meshdsl.control.generator import CELLS, GeneratedInput, generator_mesh
from meshdsl.optics.measures import programmed_error
from meshdsl.optics.settings import Settings


class SetupMachine:
    """The chain has errors of the same sizes as the chip. The laser enters `chain`, and the mesh's
    heaters and taps are reached through this object."""

    def __init__(self, chip: SimulatedChip, seed: int = 0) -> None:
        self.chip, self.phase_span = chip, chip.phase_span
        self.cell = chip.mesh.cell.name if chip.mesh.cell.name in CELLS else CELLS[0]
        mesh = generator_mesh(chip.mesh.modes, self.cell)
        own = {"dead_heaters": [], "dead_detectors": [], "waveguide_loss_db": None, "input_error": 0.0}
        self.chain = SimulatedChip(mesh, chip.model, seed=seed + 2**32, **own)
        self._laser = np.eye(mesh.modes, 1, dtype=np.complex128)
        self.chain.set_input(self._laser[:, 0])

    def backend(self) -> GeneratedInput:
        """The Backend to run plans on, once it is calibrated."""
        return GeneratedInput(self.chip.mesh, self, self.chain, cell=self.cell, node_db=self.chip.model.node_loss_db)

    def set_drive(self, column: int, drive: Floats) -> None:
        self.chip.set_drive(column, drive)

    def read_taps(self, column: int) -> Floats:
        self.chip.receive(self._light())
        return self.chip.read_taps(column)

    def _light(self) -> Complexes:
        return self.chain.propagate(self._laser)[:-1, 0]

    def error(self, settings: Settings, backend: GeneratedInput) -> float:
        """Score the chip against inputs as the generator makes them: its phases are the reference."""
        backend.set_input(np.full(self.chip.mesh.modes, self.chip.mesh.modes**-0.5 + 0j))
        return self.error_for_even_light(settings)

    def error_for_even_light(self, settings: Settings) -> float:
        """Like `error`, while the generator has been asked for equal, real amplitudes."""
        actual = self.chip.matrix() * np.exp(1j * np.angle(self._light()))
        return programmed_error(actual, self.chip.mesh.matrix(settings))
