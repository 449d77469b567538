"""What a fit has to say about the chip, or about itself."""

from dataclasses import dataclass
from typing import Literal, TypeAlias

import numpy as np

from meshdsl.base.arrays import Flags, Floats
from meshdsl.base.wording import listed
from meshdsl.compiler.mesh import Mesh
from meshdsl.twin.distances import Comparison
from meshdsl.twin.model import Model
from meshdsl.twin.ports import Ports
from meshdsl.twin.readings import LEAST_COVERED, Readings
from meshdsl.twin.splitters import stuck_heaters
from meshdsl.twin.suspects import STANDS_OUT, Exchange

Kind: TypeAlias = Literal[
    "dead heater",
    "odd heater",
    "dead detector",
    "dark input",
    "hidden phases",
    "exchanged cables",
    "misfit",
    "too few readings",
]
_FATAL = ("exchanged cables", "misfit", "too few readings")
_ODD = 0.35  # of the middle heater's slope


@dataclass(frozen=True)
class Finding:
    kind: Kind
    names: tuple[str, ...]  # of heaters, or of ports as in[k] and out[k]
    reason: str

    @property
    def is_fatal(self) -> bool:
        """Whether the twin is unfit for use. It can work round the other kinds."""
        return self.kind in _FATAL

    def __str__(self) -> str:
        return self.reason


def port_findings(mesh: Mesh, ports: Ports) -> list[Finding]:
    """An output outside the signal block need have no detector."""
    dead = [f"out[{k}]" for k in mesh.outputs if ports.is_reached[k] and not ports.is_seen[k]]
    dark = [f"in[{k}]" for k in np.flatnonzero(ports.is_dark)]
    return [
        *(Finding("dead detector", (n,), f"{n} does not follow the light: check its detector and fibre") for n in dead),
        *(
            Finding("dark input", (n,), f"no light comes through from {n}: check its fibre and the switch")
            for n in dark
        ),
    ]


def heater_findings(mesh: Mesh, model: Model) -> list[Finding]:
    found, strengths = [], model.part.slopes / np.median(model.part.slopes) * ~stuck_heaters(model)
    for heater in np.flatnonzero(np.abs(strengths - 1) > _ODD).tolist():
        name, strength = mesh.heaters[heater], strengths[heater]
        if not strength:
            found.append(
                Finding("dead heater", (name,), f"{name} does not follow its drive: check its wire and channel")
            )
        elif strength < 0:
            reason = f"{name} turns the phase backwards: it may be on the other arm than the mesh file says"
            found.append(Finding("odd heater", (name,), reason))
        else:
            reason = f"{name} is {strength:.0%} as strong as the others: check its resistance and its limits"
            found.append(Finding("odd heater", (name,), reason))
    return found


def range_findings(mesh: Mesh, readings: Readings, matters: Flags) -> list[Finding]:
    """A short piece of a fringe is fitted as well by one that runs the other way."""
    names = tuple(mesh.heaters[k] for k in np.flatnonzero(matters & (readings.covered < LEAST_COVERED)).tolist())
    if not names:
        return []
    reason = (
        f"the drives of {listed(names)} cover under {LEAST_COVERED:.0%} of full power, so the twin may be wrong at "
        "others: take readings with every heater from 0 to full drive"
    )
    return [Finding("too few readings", names, reason)]


def exchange_finding(mesh: Mesh, exchange: Exchange, misfit: float) -> Finding:
    kind, *pair = exchange
    first, second = (mesh.heaters[k] if kind == "heaters" else f"{kind.removesuffix('puts')}[{k}]" for k in pair)
    reason = (
        f"the cables of {first} and {second} seem to be exchanged: with them the other way round, the twin would be "
        f"off by only {misfit:.2%}; exchange them, or their pins in the bench file, and learn again"
    )
    return Finding("exchanged cables", (first, second), reason)


def misfit_finding(mesh: Mesh, held_out: Comparison, misfit: float, by_heater: Floats) -> Finding:
    errors = np.abs(held_out.predicted - held_out.read)
    counts = np.bincount(held_out.inputs, minlength=mesh.modes)
    by_input = np.bincount(held_out.inputs, held_out.distances, mesh.modes) / np.maximum(counts, 1)
    by_output = errors.sum(axis=0) / np.maximum((held_out.predicted + held_out.read).sum(axis=0), 1e-30)
    names = [
        *(mesh.heaters[k] for k in _standing_out(by_heater)),
        *(f"in[{k}]" for k in _standing_out(by_input)),
        *(f"out[{k}]" for k in _standing_out(by_output)),
    ]
    where = (
        f"most of all at {listed(names)}: check those, the mesh file round them, and its cell (--cell)"
        if names
        else "and evenly so: check the mesh file's wiring and cell (--cell), the order of the heaters and their "
        "range (--pi-drive for a table, else the bench file), or take more readings"
    )
    return Finding("misfit", tuple(names), f"the twin is off by {misfit:.1%} beyond the noise, {where}")


def _standing_out(misfits: Floats) -> list[int]:
    """Up to three, the worst first."""
    least = max(STANDS_OUT * np.median(misfits[misfits > 0]), misfits.max() / 2) if misfits.any() else 1
    return [k for k in np.argsort(-misfits)[:3].tolist() if misfits[k] >= least]
