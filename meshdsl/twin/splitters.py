"""The first stage of the search: each block's split, with no interference between blocks."""

from dataclasses import dataclass

import numpy as np

from meshdsl.base.arrays import Complexes, Flags, Floats, Indices
from meshdsl.twin.adam import Adam, batch_size
from meshdsl.twin.circuit import FIRST, MIXING, ON_BOTTOM, ON_TOP, Circuit
from meshdsl.twin.kernels import Singles, powers_back, powers_forward
from meshdsl.twin.model import Model
from meshdsl.twin.samples import Samples

_STUCK = 0.1  # of the usual effect
FAINT = 0.1  # of an output's even share of the light. Below it, noise and leaks are not held against a guess
_STEPS = 500
_POINT_RATE, _SLOPE_RATE, _GAIN_RATE = 0.05, 0.03, 0.01
_TOLL = 0.6  # of a full step


@dataclass(frozen=True, eq=False)
class Splitters:
    """The blocks as plain splitters of power.

    An unknown offset is a point in the unit disc: the mean of e^{i·offset} over what it may be. Powers are linear in
    each such point, so descent from the centre, where nothing is assumed, meets few false minima.
    """

    model: Model
    points: Complexes  # (2, couplers): for the phase before each coupler, and for twice its angle

    def turns(self, phases: Singles) -> tuple[Singles, Singles, Singles]:
        """For `powers_forward`; then the cosines and sines of the heaters' part alone."""
        circuit = self.model.structure.circuit
        angles = (self.model.structure.to_angles @ phases).reshape(3, circuit.size, -1)
        angles += circuit.constants.astype(np.float32)[:, :, None]
        angles = np.stack([angles[ON_TOP] - angles[ON_BOTTOM], 2 * angles[MIXING]])
        cos, sin = np.cos(angles), np.sin(angles)
        re, im = (part.astype(np.float32)[:, :, None] for part in (self.points.real, self.points.imag))
        turns = np.stack([re * cos - im * sin, re * sin + im * cos], axis=1)
        return turns.reshape(4, circuit.size, -1), cos, sin

    def powers(self, inputs: Indices, turns: Singles) -> tuple[Singles, Singles]:
        """At the outputs, before the ports' gains; and the states for `powers_back`."""
        circuit = self.model.structure.circuit
        powers = np.zeros((circuit.modes, len(inputs)), np.float32)
        powers[inputs, np.arange(len(inputs))] = 1
        states = np.zeros((4, circuit.size + 1, len(inputs)), np.float32)
        powers_forward(circuit.lanes, circuit.previous, turns, powers, states)
        return powers[circuit.output_lanes], states

    def bar_shares(self, drives: Floats | Singles) -> Singles:
        """(blocks, settings): the share of its light that each block keeps in its lane."""
        circuit = self.model.structure.circuit
        turns = self.turns(self.model.heater_phases(self.model.centred(drives)))[0]
        powers = np.zeros((2 * circuit.blocks.max() + 2, len(drives)), np.float32)
        powers[::2] = 1
        states = np.zeros((4, circuit.size + 1, len(drives)), np.float32)
        powers_forward(2 * circuit.blocks[:, None] + np.arange(2), circuit.previous, turns, powers, states)
        return powers[::2]


def inner_unknowns(circuit: Circuit) -> Flags:
    """(2, couplers): the phases and the angles that change a block's split, and may be anything."""
    return np.stack([circuit.has_free_phase & (circuit.previous != FIRST), circuit.is_tunable])


def unknown_splitters(model: Model) -> Splitters:
    return Splitters(model, np.where(inner_unknowns(model.structure.circuit), 0j, 1))


def stuck_heaters(model: Model) -> Flags:
    """The dead ones. A fit may also keep one alive and still its split, by turning a coupler beside it off."""
    circuit, slopes = model.structure.circuit, model.part.slopes
    drives = np.random.default_rng(0).random((32, circuit.heater_count))
    perfect = model.changed(angles=model.part.angles * circuit.is_tunable)
    swing, designed = (np.ptp(known_splitters(each).bar_shares(drives), axis=1) for each in (model, perfect))
    is_still = np.append(swing < _STUCK * designed, False)[circuit.block_of_heater]
    return np.asarray(~model.is_alive | is_still | (np.abs(slopes) < _STUCK * np.abs(np.median(slopes))))


def known_splitters(model: Model) -> Splitters:
    return Splitters(model, np.exp(1j * np.stack([model.part.phases, 2 * model.part.angles])))


def likeness(slopes: Floats) -> Floats:
    """A move that keeps the slopes together where the readings say little, and yields where they insist."""
    return np.asarray(np.clip((slopes.mean() - slopes) / 10, -0.2, 0.2))


def fit_splitters(model: Model, samples: Samples, rng: np.random.Generator, effort: float = 1) -> Model:
    """Interference counts as noise. It grows with the power, so the cost is Poisson's.

    A point pays a toll to leave the centre, which is lowered by degrees. So those with the best evidence go first.
    Without it, the first and last columns of a Benes mesh can settle together, each off by π.
    """
    circuit, points = model.structure.circuit, unknown_splitters(model).points
    is_unknown, is_inner, modes = inner_unknowns(circuit), circuit.block_of_heater >= 0, circuit.modes
    if not is_unknown.any():
        return model
    points = points + 0.01 * is_unknown * (rng.standard_normal((*points.shape, 2)) @ [1, 1j])
    slopes, gains = model.part.slopes.copy(), np.concatenate([model.part.output_gains, model.part.input_gains])
    adam, read = Adam(round(effort * _STEPS)), samples.light(model)
    for done in adam:
        which = rng.integers(len(samples), size=batch_size(circuit.size))
        inputs, centred = samples.inputs[which], model.centred(samples.drives[which])
        splitters = Splitters(model, points)
        turns, cos, sin = splitters.turns(centred * slopes.astype(np.float32)[:, None])
        powers, states = splitters.powers(inputs, turns)
        gain = np.exp(gains[:modes, None] + gains[modes + inputs]).astype(np.float32)
        light = np.maximum(powers, 0) * gain
        on_light = samples.is_read[:, which] * (light - read[:, which]) / (light + FAINT / modes)

        pull, on_turns = np.empty_like(powers), np.empty_like(turns)
        pull[circuit.output_lanes] = on_light * gain
        powers_back(circuit.lanes, circuit.previous, turns, states, pull, on_turns)
        on_cos, on_sin = on_turns[::2], on_turns[1::2]
        on_points = [np.vecdot(on_cos, cos) + np.vecdot(on_sin, sin), np.vecdot(on_sin, cos) - np.vecdot(on_cos, sin)]
        lead, mixing = on_sin * turns[::2] - on_cos * turns[1::2]
        on_slopes = np.vecdot(model.structure.to_heaters @ np.concatenate([lead, -lead, 2 * mixing]), centred)
        on_gains = on_light * light
        on_ports = np.append(on_gains.sum(axis=1), np.bincount(inputs, on_gains.sum(axis=0), modes))

        (re, im), own, common, ports = adam.moves(np.array(on_points), on_slopes, on_slopes.sum(), on_ports)
        points = points + _POINT_RATE * is_unknown * (re + 1j * im)
        toll, size = _POINT_RATE * _TOLL * max(0, 1 - 1.5 * done), np.abs(points)
        points *= np.clip(size - toll * (1 - size), 0, 1) / np.maximum(size, 1e-30)
        slopes += _SLOPE_RATE * (is_inner * own + common + likeness(slopes))
        gains += _GAIN_RATE * ports
    phases, angles = np.angle(points) * [[1], [0.5]]
    return model.changed(
        phases=phases, angles=angles, slopes=slopes, output_gains=gains[:modes], input_gains=gains[modes:]
    )
