"""Self-contained pages, from Jinja templates that escape every value."""

import base64
from collections import Counter
from functools import cache
from typing import Any

import jinja2
from matplotlib.figure import Figure

from meshdsl.arrays import Complexes
from meshdsl.compiler.mesh import Mesh
from meshdsl.control.plan import Plan
from meshdsl.control.result import Result
from meshdsl.files import PathLike, write_text
from meshdsl.report import plots
from meshdsl.report.diagrams import can_draw, draw
from meshdsl.report.dot import Diagram
from meshdsl.version import __version__

MOST_NODES_INLINE = 2100


@cache
def _environment() -> jinja2.Environment:
    return jinja2.Environment(
        loader=jinja2.PackageLoader("meshdsl.report"),
        autoescape=jinja2.select_autoescape(["html"]),
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
        keep_trailing_newline=True,
    )


def render(template: str, **values: Any) -> str:
    return _environment().get_template(template).render(version=__version__, **values)


def _address(svg: bytes) -> str:
    return "data:image/svg+xml;base64," + base64.b64encode(svg).decode()


def figure_address(figure: Figure) -> str:
    return _address(plots.figure_bytes(figure, "svg"))


def diagram_address(diagram: Diagram) -> str:
    return _address(diagram.render("svg"))


def mesh_picture(mesh: Mesh) -> str | None:
    """What Jupyter shows for a mesh. For a large one it falls back on text."""
    return draw(mesh).render("svg").decode() if can_draw(mesh, MOST_NODES_INLINE) else None


def plan_fragment(plan: Plan) -> str:
    """What Jupyter shows for a plan."""
    drawn = can_draw(plan.mesh, MOST_NODES_INLINE)
    return render("plan.html", plan=plan, diagram=drawn and diagram_address(draw(plan.mesh, overlay="theta", of=plan)))


def write_run_page(
    path: PathLike, plan: Plan, result: Result, facts: list[tuple[str, str]], actual: Complexes | None
) -> None:
    """`actual` is the chip's matrix, which only a simulation knows."""
    mesh, wide = plan.mesh, []
    if actual is not None:
        wide.append(
            (
                "The chip's matrix against its target",
                figure_address(plots.plot_matrix(actual, mesh.matrix(plan.settings))),
            )
        )
    pictures = [
        ("Convergence by column", figure_address(plots.plot_convergence(result))),
        ("The nullification set", figure_address(plots.plot_probes(plan))),
    ]
    if can_draw(mesh, MOST_NODES_INLINE):
        pictures.append(("The splits that the plan asks for", diagram_address(draw(mesh, overlay="theta", of=plan))))
        pictures.append(("The state of each node", diagram_address(draw(mesh, overlay="faults", of=result))))
    statuses = Counter(node.status for node in result.nodes)
    write_text(
        path,
        render("run.html", plan=plan, result=result, facts=facts, statuses=statuses, wide=wide, pictures=pictures),
    )
