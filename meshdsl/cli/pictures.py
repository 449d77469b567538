"""The draw command."""

from typing import Annotated, Literal

from meshdsl.cli.editing import repeat_at_each_save
from meshdsl.cli.options import (
    Json,
    check_output,
    integers,
    option,
    output_option,
)
from meshdsl.cli.output import print_json, tell, tell_written
from meshdsl.cli.targets import PlanOptions, PlanSource, TargetOptions
from meshdsl.pictures import DIAGRAM_SUFFIXES


def draw(
    source: PlanSource,
    target: TargetOptions,
    planning: PlanOptions,
    output: Annotated[str, output_option("Write .svg, .png, .pdf or .dot.")],
    view: Annotated[Literal["schematic", "dag"], option("Waveguides, or the logical graph.")] = "schematic",
    overlay: Annotated[
        Literal["theta", "phi", "power", "path", "step"] | None,
        option("What to colour; all but path need a target or a plan."),
    ] = None,
    light: Annotated[
        str | None,
        option("For power: an input's number, or a file with a vector.", "--input", metavar="INPUT"),
    ] = None,
    step: Annotated[int | None, option("For step: which step of the plan.", min=0)] = None,
    watch: Annotated[bool, option("Draw again at each save, until Ctrl-C.", "--watch")] = False,
    as_json: Json = False,
) -> None:
    """Draw a mesh. A cycle is drawn in red; for faults, see diagnose -o."""
    from meshdsl.compiler.graph import CycleError
    from meshdsl.formats.matrices import read_matrix
    from meshdsl.optics.settings import Settings
    from meshdsl.pictures import diagrams
    from meshdsl.planning.plan import Plan

    def draw_once() -> None:
        has_plan = source.is_plan
        shown = overlay or (
            "step" if step is not None else "power" if light else "theta" if target.is_given or has_plan else None
        )
        of: Plan | Settings | None = None
        try:
            if has_plan or shown == "step":
                of = planning.goal(source, target).plan()[0]
                mesh = of.mesh
            else:
                mesh = source.load()
                of = target.solve(mesh).settings if target.is_given or shown not in (None, "path") else None
        except CycleError as error:
            diagrams.draw_cycle(error).save(output)
            tell("note", f"wrote {output}, with the cycle marked")
            raise
        lit = integers(light or "0", "--input")[0] if light is None or light.isdecimal() else read_matrix(light)
        diagrams.draw(mesh, view=view, overlay=shown, of=of, input=lit, step=step or 0).save(output)
        if as_json:
            print_json({"output": output, "target_error": None if of is None else of.target_error})
        else:
            tell_written(output)

    check_output(output, DIAGRAM_SUFFIXES)
    if watch:
        repeat_at_each_save(draw_once, source.source, [*target.files, light], as_json=as_json)
    else:
        draw_once()
