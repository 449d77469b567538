"""The twin's physics: from drives and an input to the powers read, and from a cost back to every parameter."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Generic, NamedTuple, TypeVar

import numpy as np
from scipy import sparse

from meshdsl.base.arrays import Flags, Floats, Indices
from meshdsl.base.limits import require_memory
from meshdsl.compiler.mesh import Mesh
from meshdsl.twin.circuit import MIXING, ON_TOP, Circuit, circuit_of
from meshdsl.twin.kernels import Singles, fields_back, fields_forward
from meshdsl.twin.neighbours import Neighbours, neighbours_of

_T = TypeVar("_T")
PAIR_BYTES = 100  # for each pair of heaters, to lay out their crosstalk or to find drives
_CACHED_VALUES = 40_000  # couplers times readings that go through a kernel together


class Parameters(NamedTuple, Generic[_T]):
    """The parts of the one vector of parameters. Those up to `darks` are *static*: no drive multiplies them."""

    phases: _T  # on each coupler's top input, with every heater at its centre
    angles: _T  # each coupler's error
    imbalances: _T  # the logarithm of its top input's amplitude over its bottom one's
    loss: _T  # of amplitude at every coupler, in nepers
    output_gains: _T  # logarithms
    input_gains: _T
    darks: _T
    squares: _T  # a heater's phase is a cubic in its drive
    cubes: _T
    slopes: _T
    near: _T  # crosstalk, as the slope of one heater's phase in another's drive
    far: _T


@dataclass(frozen=True, eq=False)
class Structure:
    """What follows from the mesh alone."""

    circuit: Circuit
    neighbours: Neighbours

    @cached_property
    def at(self) -> Parameters[slice]:
        circuit, heat = self.circuit, self.neighbours
        sizes = [*[circuit.size] * 3, 1, *[circuit.modes] * 3, *[circuit.heater_count] * 3]
        ends = np.cumsum([0, *sizes, len(heat.near), len(heat.far_rings)]).tolist()
        return Parameters(*map(slice, ends, ends[1:]))

    @property
    def size(self) -> int:
        return int(self.at.far.stop)

    @property
    def static_size(self) -> int:
        return int(self.at.darks.stop)

    @cached_property
    def to_angles(self) -> sparse.csr_array:
        return self.circuit.weights.astype(np.float32)

    @cached_property
    def to_heaters(self) -> sparse.csr_array:
        return self.to_angles.T.tocsr()

    def batches(self, readings: int) -> list[slice]:
        width = 32 * int(np.clip(_CACHED_VALUES // (32 * self.circuit.size), 4, 32))
        return [slice(first, first + width) for first in range(0, readings, width)]


def structure_of(mesh: Mesh) -> Structure:
    require_memory(PAIR_BYTES * len(mesh.heaters) ** 2, f"a twin of {mesh.title}")
    return Structure(circuit_of(mesh), neighbours_of(mesh))


@dataclass(frozen=True, eq=False)
class Model:
    structure: Structure
    values: Floats
    centres: Floats  # each heater's mean drive. Counted from there, its slope hardly trades against the phases
    is_alive: Flags  # by heater
    units: Floats  # by output: what the backend reads for a power of about 1

    @cached_property
    def part(self) -> Parameters[Floats]:
        return Parameters(*(self.values[part] for part in self.structure.at))

    def changed(self, **parts: Floats | float) -> "Model":
        values = self.values.copy()
        for name, value in parts.items():
            values[getattr(self.structure.at, name)] = value
        return replace(self, values=values)

    def offset_by(self, phases: Floats) -> "Model":
        """With these phases added to the heaters', for good."""
        top, bottom, mixing = (self.structure.circuit.weights @ phases).reshape(3, -1)
        leads = self.structure.circuit.on_top_alone(top, bottom)
        return self.changed(phases=self.part.phases + leads, angles=self.part.angles + mixing)

    @cached_property
    def heating(self) -> Singles:
        """[warmed, source]: the slope of each heater's phase in each drive."""
        return self.values[self.structure.at.slopes.start :].astype(np.float32)[self.structure.neighbours.terms]

    @cached_property
    def static_angles(self) -> Floats:
        angles = self.structure.circuit.constants.copy()
        angles[ON_TOP] += self.part.phases
        angles[MIXING] += self.part.angles
        return angles

    @cached_property
    def passed(self) -> Floats:
        """(2, couplers): the amplitude left on each input."""
        return np.exp(np.outer([0.5, -0.5], self.part.imbalances) - self.part.loss)

    def centred(self, drives: Floats | Singles) -> Singles:
        """(heaters, readings) from (readings, heaters). A dead heater's is 0, whatever it was told."""
        centred = np.array(drives.T, np.float32, order="C")
        centred -= self.centres.astype(np.float32)[:, None]
        centred[~self.is_alive] = 0
        return centred

    def bends(self, centred: Singles) -> tuple[Singles, Singles]:
        """Legendre's square and cube, which for even drives are unrelated to the drive and to each other."""
        square = centred * centred
        return square - (self.is_alive / 12).astype(np.float32)[:, None], (square - 0.15) * centred

    def heater_phases(self, centred: Singles) -> Singles:
        phases = self.heating @ centred
        for bend, size in zip(self.bends(centred), (self.part.squares, self.part.cubes), strict=True):
            phases += bend * size.astype(np.float32)[:, None]
        return phases

    def light(self, inputs: Indices, drives: Floats | Singles) -> Singles:
        """(modes, readings): the powers above the dark levels, in `units`."""
        batches = self.structure.batches(len(inputs))
        passes = (Pass(self, inputs[batch], self.heater_phases(self.centred(drives[batch]))) for batch in batches)
        return np.concatenate([np.zeros((len(self.units), 0), np.float32), *(each.light for each in passes)], axis=1)


def blank_model(structure: Structure, phase_span: float, centres: Floats, units: Floats) -> Model:
    is_alive = np.ones(len(centres), dtype=bool)
    return Model(structure, np.zeros(structure.size), centres, is_alive, units).changed(slopes=phase_span)


class Slopes(NamedTuple):
    """A cost's gradient. Each has a column for each reading, or `static` has one for their sum."""

    static: Singles
    heaters: Singles  # in each heater's phase


class Pass:
    """Readings sent through a model, with these phases on its heaters, and `shifts` on its couplers' top inputs."""

    def __init__(self, model: Model, inputs: Indices, phases: Singles, shifts: Singles | None = None) -> None:
        circuit, readings = model.structure.circuit, len(inputs)
        self.model, self.inputs = model, inputs
        angles = (model.structure.to_angles @ phases).reshape(3, circuit.size, readings)
        angles += model.static_angles.astype(np.float32)[:, :, None]
        if shifts is not None:
            angles[ON_TOP] += shifts
        self._optics = (circuit.lanes, np.cos(angles), np.sin(angles), model.passed.astype(np.float32))
        self._fields = np.zeros((circuit.modes, 2, readings), np.float32)
        self._fields[inputs, 0, np.arange(readings)] = np.exp(model.part.input_gains / 2)[inputs]
        fields_forward(*self._optics, self._fields)
        self._gains = np.exp(model.part.output_gains).astype(np.float32)[:, None]
        self.light: Singles = (self._fields**2).sum(axis=1)[circuit.output_lanes] * self._gains

    def back(self, on_light: Singles, on_darks: Singles, *, summed: bool = True) -> Slopes:
        """From a cost's gradient in `light`, and in the dark levels."""
        structure, readings = self.model.structure, len(self.inputs)
        circuit = structure.circuit
        by_lane = np.empty_like(on_light)
        by_lane[circuit.output_lanes] = 2 * on_light * self._gains
        slopes = np.empty((5, circuit.size, readings), np.float32)
        fields_back(*self._optics, self._fields.copy(), self._fields * by_lane[:, None], slopes)
        heaters = structure.to_heaters @ slopes[:3].reshape(-1, readings)
        on_outputs, on_inputs = on_light * self.light, np.zeros_like(on_light)
        on_inputs[self.inputs, np.arange(readings)] = on_outputs.sum(axis=0)
        on_ports = np.concatenate([on_outputs, on_inputs, on_darks])
        if summed:
            ones = np.ones((readings, 1), np.float32)
            slopes, on_ports = (slopes.reshape(-1, readings) @ ones).reshape(5, -1, 1), on_ports @ ones
        on_loss = -slopes[3:].sum(axis=(0, 1))[None]
        static = [slopes[ON_TOP], slopes[MIXING], (slopes[3] - slopes[4]) / 2, on_loss, on_ports]
        return Slopes(np.concatenate(static), heaters)
