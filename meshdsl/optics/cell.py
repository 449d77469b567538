"""A cell: the physical build of a node, as couplers, crossings and phase shifters."""

import math
from dataclasses import dataclass
from fractions import Fraction
from typing import Literal, NamedTuple, TypeAlias

import numpy as np

from meshdsl.arrays import Complexes, Floats

PartKind: TypeAlias = Literal["coupler", "crossing", "top", "bottom"]


class Term(NamedTuple):
    """factor · π^pi_power, times control 0 (theta) or 1 (phi) unless `control` is None."""

    factor: Fraction
    pi_power: int
    control: int | None


class Part(NamedTuple):
    """A coupler with its mixing angle, a crossing, or a phase on the top or bottom waveguide.

    The angle is the sum of its terms, which keeps it exact for proofs.
    """

    kind: PartKind
    angle: tuple[Term, ...]

    @property
    def is_tunable(self) -> bool:
        return any(term.control is not None for term in self.angle)

    def angle_at(self, theta: Floats, phi: Floats) -> Floats:
        total = np.zeros(np.shape(theta))
        for factor, pi_power, control in self.angle:
            total += float(factor) * math.pi**pi_power * (1.0 if control is None else (theta, phi)[control])
        return total


@dataclass(frozen=True)
class Cell:
    """Parts in the order that light meets them. `controls` holds the names of theta and phi."""

    name: str
    controls: tuple[str, str]
    parts: tuple[Part, ...]

    @property
    def coupler_count(self) -> int:
        return sum(part.kind == "coupler" for part in self.parts)

    def matrices(self, theta: Floats, phi: Floats, coupler_errors: Floats | None = None) -> Complexes:
        """Return a 2 × 2 matrix for each pair of control values.

        A coupler at angle a is [[cos a, i sin a], [i sin a, cos a]]. `coupler_errors`, of shape
        (nodes, coupler_count), is added to those angles.
        """
        top = np.zeros((*np.shape(theta), 2), dtype=np.complex128)
        bottom = np.zeros_like(top)
        top[..., 0] = bottom[..., 1] = 1
        couplers_passed = 0
        for part in self.parts:
            angle = part.angle_at(theta, phi)[..., None]
            if part.kind == "coupler":
                if coupler_errors is not None:
                    angle = angle + coupler_errors[..., couplers_passed, None]
                couplers_passed += 1
                through, across = np.cos(angle), 1j * np.sin(angle)
                top, bottom = through * top + across * bottom, across * top + through * bottom
            elif part.kind == "crossing":
                top, bottom = bottom, top
            elif part.kind == "top":
                top = top * np.exp(1j * angle)
            else:
                bottom = bottom * np.exp(1j * angle)
        return np.stack([top, bottom], axis=-2)
