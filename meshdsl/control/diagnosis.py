"""Find the nodes that drifted, without changing a drive."""

from dataclasses import dataclass, field

import numpy as np

from meshdsl.arrays import Complexes, Flags, Floats
from meshdsl.compiler.mesh import check_same_mesh
from meshdsl.control.backend import Backend, Progress
from meshdsl.control.drives import Drives
from meshdsl.control.link import Link
from meshdsl.control.outcome import Fault
from meshdsl.control.plan import Plan, Step, check_plan
from meshdsl.control.probes import trace_back
from meshdsl.errors import MeshError
from meshdsl.optics.node import inverse_nodes, node_matrices

THRESHOLD = 0.005
_FEWEST_REPEATS, _MOST_REPEATS = 3, 16
_SIGNIFICANT = 6


@dataclass(frozen=True, eq=False)
class Diagnosis:
    """`faults` names the nodes that drifted by themselves, and not those that they disturb downstream.

    For each node: `errors` is the apparent drift in radians, and `off` says whether it is too large.
    """

    faults: tuple[Fault, ...]
    readings: int
    sensitivity: float  # the least drift of theta, in radians, that stands out from the noise
    errors: Floats = field(repr=False)
    off: Flags = field(repr=False)

    @property
    def ok(self) -> bool:
        return not self.faults


def diagnose(
    plan: Plan,
    backend: Backend,
    *,
    since: Drives | None = None,
    threshold: float = THRESHOLD,
    columns: int | None = None,
    progress: Progress | None = None,
) -> Diagnosis:
    """Send the plan's probes, and see which taps are no longer dark.

    With `since`, the light that a tap already showed after that run is not counted as drift.
    With `columns`, only that many are checked.
    """
    check_plan(plan)
    mesh, layout = plan.mesh, plan.mesh.layout
    if plan.protocol != "parallel":
        raise MeshError(f"diagnosis needs a parallel plan, not a {plan.protocol} one; make the plan again")
    if not (isinstance(threshold, int | float) and threshold > 0):
        raise MeshError(f"the threshold must be a number of radians above 0, not {threshold!r}")
    if since is not None:
        check_same_mesh(since.mesh, mesh, "set of drives")
    link, steps = Link(backend, layout), plan.steps[:columns]
    # Taps have unknown gains, so each column is also sent a probe that lights them fully.
    bottoms = np.zeros((mesh.modes, mesh.depth), dtype=np.complex128)
    bottoms[layout.lanes[:, 1], layout.column_of] = 1
    inverses = inverse_nodes(node_matrices(plan.settings.theta, plan.settings.phi), plan.transmission)
    bright = trace_back(layout, inverses, bottoms, np.arange(mesh.depth))
    errors, off, faults = np.zeros(mesh.node_count), np.zeros(mesh.node_count, dtype=bool), []
    spoilt = np.zeros(mesh.modes, dtype=bool)
    allowed, sensitivity = np.sin(min(threshold, np.pi) / 2) ** 2, threshold
    for step in steps:
        column, span = step.column, layout.span(step.column)
        now, noise, doubt, silent = _dark_fractions(link, step, bright[column], allowed)
        before = np.zeros(len(now)) if since is None else since.residuals[span]
        errors[span] = np.where(silent, np.pi, 2 * np.arcsin(np.sqrt(np.maximum(now - before, 0))))
        # The earlier run took one reading, so a floor that it saw may be a little higher.
        off[span] = silent | (now - 1.2 * before - np.minimum(before / 2, 4 * noise) - doubt > allowed)
        sensitivity = max(sensitivity, float(2 * np.sqrt(np.median(doubt) + allowed)))
        downstream = spoilt[layout.lanes[span]].any(axis=1)
        for index in np.flatnonzero(off[span] & ~downstream).tolist():
            node = mesh.columns[column].nodes[index]
            reason = "its tap sees no light" if silent[index] else f"it is off by about {errors[node.number]:.3f} rad"
            faults.append(Fault(column, index, node.name, reason))
        spoilt[layout.lanes[span]] = (off[span] | downstream)[:, None]
        if progress:
            progress(column + 1, len(steps))
    return Diagnosis(tuple(faults), link.readings, sensitivity, errors, off)


def _dark_fractions(link: Link, step: Step, bright: Complexes, allowed: float) -> tuple[Floats, Floats, Floats, Flags]:
    """Each tap's share of its node's light, one reading's noise, what noise could add, and which taps are dead."""
    column = step.column
    full = link.read(column, bright[None])[0]
    repeats = [link.read(column, step.inputs) for _ in range(max(_FEWEST_REPEATS, 1 + 8 // len(full)))]
    noise = np.sqrt(np.var(repeats, axis=0, ddof=1).mean())
    if _SIGNIFICANT * noise > allowed * np.median(full):
        repeats += [link.read(column, step.inputs) for _ in range(_MOST_REPEATS - len(repeats))]
    darks = [link.read_dark(column) for _ in repeats]
    floor = 0 if darks[0] is None else np.mean(np.array(darks), axis=0)
    null = np.mean(repeats, axis=(0, 1)) - floor
    silent = null + full - floor <= _SIGNIFICANT * noise
    total = np.where(silent, 1, null + full - floor)
    doubt = _SIGNIFICANT * noise * np.sqrt((1 + 1 / len(step.inputs)) / len(repeats))
    return np.clip(null / total, 0, 1), noise / total, doubt / total, silent
