"""A first look at the readings: which ports work, their gains and their dark levels."""

from typing import NamedTuple

import numpy as np

from meshdsl.base.arrays import Flags, Floats
from meshdsl.twin.model import Model, Structure, blank_model
from meshdsl.twin.readings import Readings
from meshdsl.twin.samples import Samples
from meshdsl.twin.splitters import unknown_splitters

_FAINT = 0.02  # of the middle port's signal
_STILL = 0.05  # of an output's range
_NOISE_RANGE = 7  # pure noise spans about 4 σ between the quantiles that are used


class Ports(NamedTuple):
    is_lit: Flags  # by input: it was chosen, and its light was seen
    is_dark: Flags  # by input: its light should have been seen, and was not
    is_seen: Flags  # by output: its detector follows the light
    is_reached: Flags  # by output: a path leads there from an input that was chosen


def mean_shares(structure: Structure) -> Floats:
    """[output, input]: where light goes on average, over all drives."""
    heaters, modes = structure.circuit.heater_count, structure.circuit.modes
    splitters = unknown_splitters(blank_model(structure, 0, np.zeros(heaters), np.ones(modes)))
    turns = splitters.turns(np.zeros((heaters, modes), np.float32))[0]
    return np.maximum(splitters.powers(np.arange(modes), turns)[0], 0).astype(np.float64)


def working_ports(structure: Structure, readings: Readings) -> Ports:
    """A detector is dead if it varies no more than repeats do or far less than the others do."""
    modes, chosen = structure.circuit.modes, np.unique(readings.inputs)
    shares = mean_shares(structure)[:, chosen]
    low, high = _quantiles(readings.powers, [0.05, 1 - 0.25 / max(len(chosen), 5)])
    least = _FAINT * np.median(high - low) * np.minimum(shares.sum(axis=1) / shares.sum(axis=1).mean(), 1)
    if len(readings.repeats) >= 4:
        first, second = readings.powers[readings.repeats.T]
        least = np.maximum(least / 10, _NOISE_RANGE * _quantiles(np.abs(first - second), [0.7])[0])
    is_reached = shares.max(axis=1) > 1e-6
    is_seen = is_reached & (high - low > least)
    signal = np.nansum(((readings.powers - low) / np.where(is_seen, high - low, 1))[:, is_seen], axis=1)
    levels = np.array([np.median(signal[readings.inputs == port]) for port in chosen])
    expected = shares[is_seen].sum(axis=0)
    is_lit, is_due = np.zeros((2, modes), dtype=bool)
    is_lit[chosen] = levels > _FAINT * np.median(levels) * expected / max(expected.max(), 1e-30)
    is_due[chosen] = expected > 1e-6
    return Ports(is_lit & is_due, is_due & ~is_lit, is_seen, is_reached)


def is_inverted(readings: Readings, ports: Ports) -> bool:
    """Whether every output runs from about 0 to far below it, which no dark offset would explain."""
    low, high = _quantiles(readings.powers[:, ports.is_seen], [0.02, 0.98])
    return bool(np.all(np.abs(high) < -low / 5))


def heaters_act(readings: Readings, ports: Ports) -> bool:
    """Whether any power varies, while one input stays lit, by more than a wandering laser could make it."""
    low, high = _quantiles(readings.powers[:, ports.is_seen], [0.02, 0.98])
    groups = (readings.powers[readings.inputs == port][:, ports.is_seen] for port in np.flatnonzero(ports.is_lit))
    return any(np.any(np.diff(_quantiles(powers, [0.2, 0.8]), axis=0) > _STILL * (high - low)) for powers in groups)


def first_model(structure: Structure, readings: Readings, ports: Ports, phase_span: float) -> Model:
    """The gains that make the mean powers at each port those of the design."""
    darks, brightest = _quantiles(readings.powers, [0.01, 0.99])
    light = np.clip(readings.powers - darks, 0, 2 * (brightest - darks))
    is_read = np.isfinite(light) & ports.is_seen & ports.is_lit[readings.inputs, None]
    by_input = np.eye(len(darks))[readings.inputs]
    read, expected = np.where(is_read, light, 0).T @ by_input, mean_shares(structure) * (is_read.T @ by_input)
    units, inputs = matching_gains(read, expected)
    model = blank_model(structure, phase_span, readings.drives.mean(axis=0), units)
    return model.changed(input_gains=np.log(inputs), darks=darks / units * ports.is_seen)


def matching_gains(read: Floats, expected: Floats) -> tuple[Floats, Floats]:
    """For each output and each input: what brings the expected sums of power, [output, input], to those read."""
    inputs = np.ones(len(read))
    for _ in range(50):
        outputs = _ratio(read.sum(axis=1), expected @ inputs)
        inputs = _ratio((1 / outputs) @ read, expected.sum(axis=0))
    return outputs, inputs


def samples_of(readings: Readings, ports: Ports, units: Floats) -> Samples:
    powers = np.ascontiguousarray((readings.powers / units).T)
    is_read = (np.abs(powers) < 1e6) & ports.is_seen[:, None] & ports.is_lit[readings.inputs]
    kept = np.where(is_read, powers, 0).astype(np.float32)
    return Samples(readings.inputs, readings.drives.astype(np.float32), kept, is_read)


def _ratio(read: Floats, expected: Floats) -> Floats:
    """Ports that tell nothing get the others' median."""
    is_known = (read > 0) & (expected > 0)
    ratio = read / np.where(is_known, expected, 1)
    return np.where(is_known, ratio, np.median(ratio[is_known]))


def _quantiles(columns: Floats, shares: list[float]) -> Floats:
    """Of what was read in each column, and 0 if nothing was."""
    read = (column[np.isfinite(column)] for column in columns.T)
    return np.transpose([np.quantile(values, shares) if len(values) else np.zeros(len(shares)) for values in read])
