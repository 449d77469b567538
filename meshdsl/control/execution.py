"""Run a plan on a backend."""

from collections.abc import Callable

import numpy as np

from meshdsl.arrays import Complexes, Floats, frozen
from meshdsl.control.backend import Backend, offers
from meshdsl.control.judge import Judge
from meshdsl.control.link import Link
from meshdsl.control.nullify import Nulling, nullify
from meshdsl.control.outcome import Fault, Result
from meshdsl.control.output_phases import set_output_phases
from meshdsl.control.plan import Plan, Step, check_plan
from meshdsl.control.probes import check_probes
from meshdsl.errors import MeshError
from meshdsl.optics.node import inverse_nodes, node_matrices

Progress = Callable[[int, int], None]  # steps done, steps in all

TOLERANCE = 0.05


def execute(plan: Plan, backend: Backend, *, tolerance: float = TOLERANCE, progress: Progress | None = None) -> Result:
    """Program a chip from its tap powers alone.

    The run fails if a node is faulty, or if the taps put the matrix error above `tolerance`.
    """
    check_plan(plan)
    run = Run(plan, backend, tolerance)
    # With every heater already at half power, later columns change the heat on earlier ones least.
    run.link.drive_all(np.full((plan.mesh.node_count, 2), 0.5))
    for done, step in enumerate(plan.steps, 1):
        run.tune(step)
        if progress:
            progress(done, len(plan.steps))
    return run.finish()


class Run:
    """One pass through a plan."""

    def __init__(self, plan: Plan, backend: Backend, tolerance: float) -> None:
        if not (isinstance(tolerance, int | float) and tolerance > 0):
            raise MeshError(f"the tolerance must be a number above 0, not {tolerance!r}")
        layout = plan.mesh.layout
        self.plan, self.link, self.judge = plan, Link(backend, layout), Judge(plan, tolerance)
        self.inverses = inverse_nodes(node_matrices(plan.settings.theta, plan.settings.phi), plan.transmission)
        self.checks: Complexes = check_probes(layout, self.inverses)
        self.steps_run = 0
        self._found: list[dict[int, Nulling]] = [{} for _ in range(layout.depth)]
        self._untuned = layout.sizes.copy()
        self._judged = 0

    def tune(self, step: Step, start: Floats | None = None) -> None:
        """Null a step's nodes, starting near the drives `start` if they are given."""
        link = self.link
        drives = link.drives[link.layout.span(step.column)].copy()

        def measure(phases: Floats) -> Floats:
            drives[step.indices] = phases / link.span
            link.drive(step.column, drives)
            return link.read(step.column, step.inputs)[:, step.indices]

        self.steps_run += 1
        self.record(step, nullify(measure, len(step.indices), link.span, None if start is None else start * link.span))

    def record(self, step: Step, found: Nulling) -> None:
        """Note a step's outcome, and judge each column once it and all before it are tuned."""
        self._found[step.column][int(step.indices[0])] = found
        self._untuned[step.column] -= len(step.indices)
        while self._judged < len(self._untuned) and not self._untuned[self._judged]:
            column = self._judged
            parts = [part for _, part in sorted(self._found[column].items())]
            whole = Nulling._make(np.concatenate(field) for field in zip(*parts, strict=True))
            check = self.link.read(column, self.checks[column : column + 1])[0]
            lit = np.any(np.maximum(whole.power, check) > 1e-10 * whole.fringe)
            self.judge.column(column, whole, check, self.link.read_dark(column) if lit else None)
            self._judged += 1

    def finish(self) -> Result:
        link, judge, output_drives = self.link, self.judge, None
        if offers(link.backend, "read_fields", "set_output_drive") and not judge.faults:
            output_drives, errors = set_output_phases(link, self.plan, self.inverses)
            if np.sqrt(np.mean(errors**2)) > judge.tolerance:
                worst = int(np.abs(errors).argmax())
                reason = f"its phase stays {errors[worst]:+.2f} rad off: check that output's heater"
                judge.faults.append(Fault(self.plan.mesh.depth, worst, f"out[{worst}]", reason))
        return Result(
            faults=tuple(judge.faults),
            steps=self.steps_run,
            readings=link.readings,
            changes=link.changes,
            error_estimate=float(judge.error_by_column.max(initial=0)),
            output_phases_set=output_drives is not None and not judge.faults,
            nodes=tuple(judge.outcomes),
            error_by_column=frozen(judge.error_by_column),
            drives=frozen(link.drives.copy()),
            output_drives=output_drives,
        )
