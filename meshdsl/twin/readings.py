"""Readings: what was set, and what the outputs showed."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.spatial import KDTree

from meshdsl.base.arrays import Flags, Floats, Indices
from meshdsl.base.errors import MeshError
from meshdsl.compiler.mesh import Mesh

HELD_OUT = 0.1
_LEVELS = 50  # drives that are closer than one of these count as the same
_MOST_USUAL = 0.75  # the rest must be enough to show up a wrong twin
LEAST_COVERED = 2 / 3  # of full power
_READ_BACK, _MANY_HEATERS = 0.01, 6  # with this many, random settings never come so near each other
_GOLDEN = (np.sqrt(5) - 1) / 2


@dataclass(frozen=True, eq=False, repr=False)
class Readings:
    """One row for each reading, in the order taken."""

    inputs: Indices  # the input that was lit
    drives: Floats  # (readings, heaters): each from 0 to 1 of its full power
    powers: Floats  # (readings, modes), in any linear unit; NaN where an output was not read

    def __post_init__(self) -> None:
        try:
            inputs, drives, powers = (np.asarray(x) for x in (self.inputs, self.drives, self.powers))
            is_real = all(array.dtype.kind in "iuf" for array in (inputs, drives, powers))
        except ValueError:
            is_real = False
        if not is_real:
            raise MeshError("the inputs, drives and powers of readings must be arrays of real numbers")
        if not (inputs.ndim == 1 and drives.ndim == powers.ndim == 2 and len(inputs) == len(drives) == len(powers)):
            raise MeshError(
                f"these readings have inputs of shape {inputs.shape}, drives {drives.shape} and powers {powers.shape}; "
                "give (readings,), (readings, heaters) and (readings, modes)"
            )
        for reading in np.flatnonzero(~(np.abs(inputs) < 2**31) | (inputs != np.round(inputs)))[:1]:
            raise MeshError(
                f"reading {reading} has the input {inputs[reading]}; give the number of the input that was lit"
            )
        object.__setattr__(self, "inputs", inputs.astype(np.int64, copy=False))
        object.__setattr__(self, "drives", drives.astype(np.float64, copy=False))
        object.__setattr__(self, "powers", powers.astype(np.float64, copy=False))

    def __len__(self) -> int:
        return len(self.inputs)

    def __getitem__(self, which: slice | Indices | Flags) -> "Readings":
        return Readings(self.inputs[which], self.drives[which], self.powers[which])

    def __repr__(self) -> str:
        return f"<{len(self):,} readings of {self.powers.shape[1]} outputs>"

    @cached_property
    def settings(self) -> Indices:
        """Each reading's drives, numbered as they first appear."""
        numbers: dict[int, int] = {}
        return np.array([numbers.setdefault(hash(row.tobytes()), len(numbers)) for row in self.drives], dtype=np.int64)

    @cached_property
    def is_held_out(self) -> Flags:
        """Drives as a supply reads them back never repeat exactly, but such copies must not test each other."""
        if self.drives.shape[1] < _MANY_HEATERS:
            return is_held_out(self.settings)
        tree, groups, count = KDTree(self.drives), np.full(len(self), -1), 0
        for row, drive in enumerate(self.drives):
            if groups[row] < 0:
                near = np.array(tree.query_ball_point(drive, _READ_BACK, p=np.inf))
                groups[near[groups[near] < 0]], count = count, count + 1
        return is_held_out(groups)

    @cached_property
    def covered(self) -> Floats:
        """By heater: the share of full power that its drives span, but for a few."""
        return np.asarray(np.ptp(np.quantile(self.drives, [0.01, 0.99], axis=0), axis=0))

    @cached_property
    def repeats(self) -> Indices:
        """(pairs, 2): readings of the same drives at the same input, which differ by noise alone."""
        order = np.lexsort((self.inputs, self.settings))
        pairs = np.column_stack([order[:-1], order[1:]])
        return np.asarray(pairs[(np.diff(self.settings[order]) == 0) & (np.diff(self.inputs[order]) == 0)])

    def check_fits(self, mesh: Mesh) -> None:
        heaters, modes = len(mesh.heaters), mesh.modes
        if (self.drives.shape[1], self.powers.shape[1]) != (heaters, modes):
            raise MeshError(
                f"these readings have {self.drives.shape[1]} drives and {self.powers.shape[1]} powers each, but "
                f"{mesh.title} has {heaters} heaters and {modes} outputs; check that they are of this chip"
            )
        for reading in np.flatnonzero((self.inputs < 0) | (self.inputs >= modes))[:1]:
            raise MeshError(
                f"reading {reading} has the input {self.inputs[reading]}; number them from 0 to {modes - 1}"
            )
        for reading, heater in np.argwhere(~((self.drives >= 0) & (self.drives <= 1)))[:1].tolist():
            raise MeshError(
                f"reading {reading} drives {mesh.heaters[heater]} at {self.drives[reading, heater]:g}; "
                "give each drive as a share of the heater's full power, from 0 to 1"
            )


def check_varied(readings: Readings) -> None:
    """Held-out readings vouch only for settings like theirs, so a fit to sweeps can pass and be wrong elsewhere."""
    levels = np.round(readings.drives * _LEVELS).astype(np.int16)
    judges = levels[is_held_out(readings.settings)]
    usual = np.array([np.argsort(np.bincount(heater, minlength=2))[-2:] for heater in levels.T])
    is_usual = (judges == usual[:, 0]) | (judges == usual[:, 1])
    if len(judges) and is_usual.mean() > _MOST_USUAL:
        raise MeshError(
            f"{is_usual.mean():.0%} of these drives are at one of two values for their heater, as in sweeps of one "
            "heater at a time, and such readings cannot test a twin at other settings; draw every heater's power "
            "anew for each reading, from 0 to full drive"
        )
    if (covered := readings.covered.max()) < LEAST_COVERED:
        raise MeshError(
            f"these drives cover only {covered:.0%} of full power, and say little of the heaters beyond that; "
            "take readings from 0 to full drive, or state a lower full drive"
        )


def is_held_out(settings: Indices) -> Flags:
    """A tenth of the settings, evenly but with no period that a lab's own sweeps could share."""
    return np.asarray((settings + 1) * _GOLDEN % 1 < HELD_OUT)


def no_readings(mesh: Mesh) -> Readings:
    return Readings(np.zeros(0, dtype=np.int64), np.zeros((0, len(mesh.heaters))), np.zeros((0, mesh.modes)))


def joined(first: Readings, second: Readings) -> Readings:
    return Readings(*(np.concatenate([getattr(first, n), getattr(second, n)]) for n in ("inputs", "drives", "powers")))
