"""The main job: the program command."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import TYPE_CHECKING, Annotated, Any

import typer

from meshdsl.cli.chips import ChipOptions, Session, keep
from meshdsl.cli.design import mesh_summary
from meshdsl.cli.options import Json, check_output, option, wrong_usage
from meshdsl.cli.output import Facts, duration, print_json, print_table, progress_bar, say, tell
from meshdsl.cli.targets import PlanOptions, PlanSource, TargetOptions, plan_facts
from meshdsl.errors import MeshError

if TYPE_CHECKING:
    from meshdsl.control.calibration import Calibration
    from meshdsl.control.drives import Drives
    from meshdsl.control.outcome import Fault
    from meshdsl.control.plan import Plan
    from meshdsl.control.result import Result

_COLD_READINGS, _WARM_READINGS, CHECK_READINGS = 35, 12, 7  # for each input, roughly
_MOST_FAULTS = 20

Tolerance = Annotated[float, option("Fail if the taps put the matrix error above this.", min=1e-12)]


class _NotProgrammed(MeshError):
    """Leaves a bench's session by the path that ends in the safe state."""


@dataclass
class RunOptions:
    calibration: Annotated[str | None, option("Start from this calibration.", metavar="FILE")] = None
    no_feedback: Annotated[
        bool, option("Set the drives from the calibration, and only check them.", "--no-feedback")
    ] = False
    resume: Annotated[bool, option("Go on from the bench's journal.", "--resume")] = False
    tolerance: Tolerance = 0.05
    report: Annotated[str | None, option("Write the plots to one .html page.", metavar="FILE")] = None
    save_drives: Annotated[str | None, option("Save the final drives, for apply and diagnose.", metavar="FILE")] = None


def program(
    source: PlanSource,
    target: TargetOptions,
    planning: PlanOptions,
    chips: ChipOptions,
    run: RunOptions,
    as_json: Json = False,
) -> None:
    """Program a chip to a target, or by a saved plan, from its tap powers alone."""
    from meshdsl.control.calibration import load_calibration
    from meshdsl.control.journal import read_journal

    chips.check()
    if run.no_feedback and (not run.calibration or run.resume or run.report):
        wrong_usage("--no-feedback needs --calibration, and goes with neither --resume nor --report")
    if run.resume and (not chips.bench or run.calibration):
        wrong_usage("--resume needs --bench, and starts from the journal, not from a calibration")
    inputs = [source.source, run.calibration, chips.chip, *target.files]
    check_output(run.report, (".html",))
    check_output(run.save_drives, inputs=inputs)
    check_output(chips.save_chip, inputs=[name for name in inputs if name is not chips.chip])
    plan, facts = planning.obtain(source, target)
    calibration = load_calibration(run.calibration) if run.calibration else None
    if (calibration or run.resume) and plan.protocol != "parallel":
        wrong_usage("--calibration and --resume need the parallel protocol")
    if chips.dry_run:
        each = CHECK_READINGS + (0 if run.no_feedback else _WARM_READINGS if calibration else _COLD_READINGS)
        chips.rehearse(plan.mesh, each * plan.input_count, as_json)
        return
    earlier = read_journal(chips.beside_bench(".program.jsonl"), plan) if run.resume else None
    try:
        with chips.session(plan.mesh, target.seed, "program", plan, resume=run.resume) as session:
            before = session.true_error(plan.settings)
            if calibration and run.no_feedback:
                result, drives, faults, record = None, *_set_blind(plan, session, calibration, run.tolerance)
            else:
                result = _feed_back(plan, session, calibration, earlier, run.tolerance)
                drives, faults, record = result.drives, result.faults, result_record(result, session)
            if faults and chips.bench:
                raise _NotProgrammed
            drives = keep(session, plan, drives) if session.is_kept or run.save_drives else drives
    except _NotProgrammed:
        tell("note", "the run failed, so its drives were not kept on the chip")
    if run.save_drives:
        drives.save(run.save_drives)
    with_phases = bool(result and result.output_phases_set)
    record = {
        "ok": not faults,
        "nodes": plan.mesh.node_count,
        "probes": plan.probes,
        "error_gain": plan.error_gain,
        **record,
    }
    if before is not None:
        record |= {
            "error_before": before,
            "error_after": session.true_error(plan.settings, output_phases=with_phases),
        }
    facts += [("chip", f"the bench {chips.bench}" if chips.bench else f"simulated, {chips.chip or 'default'}")]
    facts += (plan_facts(plan) if result else []) + run_facts(record, plan, with_phases)
    if run.report and result:
        from meshdsl.report.pages import write_run_page

        write_run_page(
            run.report,
            plan,
            result,
            facts,
            session.chip.matrix() if session.chip and not session.machine else None,
        )
        tell("note", f"wrote {run.report}")
    if as_json:
        print_json(record | {"faults": [asdict(fault) for fault in faults]})
    else:
        say(mesh_summary(plan.mesh))
        print_table(None, [*facts, ("result", "NOT PROGRAMMED" if faults else "programmed")])
    finish(faults)


def _feed_back(
    plan: "Plan",
    session: Session,
    calibration: "Calibration | None",
    earlier: "tuple[Drives, int] | None",
    tolerance: float,
) -> "Result":
    from meshdsl.control.execution import execute
    from meshdsl.control.journal import first_column_to_redo

    first = first_column_to_redo(plan, session.backend, *earlier) if earlier else 0
    if earlier:
        tell(
            "note",
            f"{earlier[1]} columns were finished, and {first} of them still hold; going on from column {first}",
        )
    with progress_bar("programming") as advance:

        def progress(done: int, total: int) -> None:
            if session.journal and plan.protocol == "parallel":
                session.journal.note(finished=first + done)
            advance(done, total)

        start = earlier[0] if earlier else calibration
        return execute(plan, session.backend, start=start, from_column=first, tolerance=tolerance, progress=progress)


def _set_blind(
    plan: "Plan", session: Session, calibration: "Calibration", tolerance: float
) -> "tuple[Drives, Sequence[Fault], dict[str, Any]]":
    """The taps are read only afterwards, to say whether the calibration held."""
    from meshdsl.control.diagnosis import diagnose
    from meshdsl.control.drives import Drives

    calibration.check_fits(plan.mesh, session.backend.phase_span)
    drives = Drives(plan.mesh, calibration.apply(plan.settings, session.backend))
    check = diagnose(plan, session.backend, threshold=2 * tolerance)
    return drives, check.faults, {"steps": 0, "readings": check.readings}


def result_record(result: "Result", session: Session) -> dict[str, Any]:
    statuses = Counter(node.status for node in result.nodes)
    return {
        "steps": result.steps,
        "readings": result.readings,
        "lab_seconds": result.lab_seconds(session.settle_seconds, session.read_seconds),
        "error_estimate": result.error_estimate,
        "output_phases_set": result.output_phases_set,
        **{status: statuses[status] for status in ("nulled", "limited", "faulty")},
    }


def run_facts(record: dict[str, Any], plan: "Plan", with_phases: bool) -> Facts:
    if "lab_seconds" in record:
        each = record["readings"] / max(plan.input_count, 1)
        facts = [
            (
                "readings",
                f"{record['readings']:,} ({each:.1f} for each probe); about {duration(record['lab_seconds'])} in a lab",
            ),
            (
                "nodes",
                f"{record['nulled']:,} nulled, {record['limited']:,} limited by their split range, "
                f"{record['faulty']:,} faulty",
            ),
        ]
    else:
        facts = [("readings", f"{record['readings']:,}, only to check the result; no feedback")]
    errors = (
        {"error_before": "error before", "error_after": "error after"}
        if "error_after" in record
        else {"error_estimate": "error, from the taps"}
    )
    facts += [(title, f"{record[key]:.2e}") for key, title in errors.items() if key in record]
    return [
        *facts,
        ("output phases", "set" if with_phases else "not set: the result holds up to a phase on each output"),
    ]


def finish(faults: "Sequence[Fault]") -> None:
    """Name the faults, and end with status 1 if there are any."""
    for fault in faults[:_MOST_FAULTS]:
        tell("error", f"{fault.name} (column {fault.column}, index {fault.index}): {fault.reason}")
    if len(faults) > _MOST_FAULTS:
        tell("note", f"and {len(faults) - _MOST_FAULTS} more faults; --json lists them")
    if faults:
        raise typer.Exit(1)
