"""From a target as a user names it, or a settings file, to settings."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from meshdsl.base.files import PathLike
from meshdsl.base.progress import Progress, Stages, stage
from meshdsl.base.seeds import generator
from meshdsl.base.wording import Facts, listed
from meshdsl.compiler.mesh import Mesh
from meshdsl.formats.matrices import load_target
from meshdsl.formats.settings_files import load_settings
from meshdsl.optics.settings import Settings
from meshdsl.solvers.dispatch import find_solution
from meshdsl.solvers.solution import Solution, accept
from meshdsl.solvers.starts import random_settings
from meshdsl.solvers.target import Target, choose_target, in_the_corner


@dataclass(frozen=True)
class Solved:
    """Settings, and what there is to say of how they were found: for a reader, and for JSON."""

    settings: Settings
    facts: Facts = field(default_factory=list)
    record: dict[str, Any] = field(default_factory=dict)
    part: Target | None = None  # what the settings give in the rows and columns that count, unless all signal ports do


def read_solved(mesh: Mesh, path: PathLike, *, output_phases: bool = True) -> Solved:
    settings = load_settings(path, mesh)
    if not output_phases:
        settings = replace(settings, gamma=np.zeros(mesh.modes))
    return Solved(
        settings, [("target", f"the settings in {path}")], _record(Solution(settings, 0.0, "given"), settings)
    )


def solve_named(
    mesh: Mesh,
    target: PathLike,
    *,
    approximate: bool = False,
    rows: Sequence[int] | None = None,
    columns: Sequence[int] | None = None,
    gather: int | None = None,
    spread: int | None = None,
    embed: bool = False,
    output_phases: bool = True,
    effort: float = 1.0,
    seconds: float | None = None,
    seed: int = 0,
    progress: Progress | Stages | None = None,
) -> Solved:
    """Like `solve`, for a name or a file. With `embed`, any matrix is scaled, and put on the first signal ports."""
    facts, record, wanted = [("target", str(target))], dict[str, Any](), None
    if target == "random" and not embed and all(part is None for part in (rows, columns, gather, spread)):
        solution = Solution(random_settings(mesh, generator(seed, "target")), 0.0, "uniformly random settings")
    else:
        matrix = load_target(mesh, target, seed=seed)
        if embed:
            matrix, scale, rows, columns = in_the_corner(mesh, matrix)
            facts += [("embedded", f"scaled by {scale:.6g}; inputs {listed(columns)}; outputs {listed(rows)}")]
            record = {"scale": scale, "inputs": columns, "outputs": rows}
        wanted = choose_target(mesh, matrix, rows, columns, gather, spread)
        with stage(progress, "fitting") as advance:
            solution = find_solution(mesh, wanted, effort=effort, seconds=seconds, seed=seed, progress=advance)
        remark = " (approximate)" if solution.shortfall else ""
        facts += [("solved", f"{solution.method}, error {solution.error:.1e}{remark}")]
    settings = accept(solution, approximate=approximate, output_phases=output_phases)
    return Solved(settings, facts, _record(solution, settings) | record, _part(mesh, settings, wanted))


def _part(mesh: Mesh, settings: Settings, wanted: Target | None) -> Target | None:
    if wanted is None or (set(wanted.rows), set(wanted.columns)) == (set(mesh.outputs), set(mesh.inputs)):
        return None
    if not settings.target_error:
        return wanted
    return replace(wanted, entries=mesh.matrix(settings)[np.ix_(wanted.rows, wanted.columns)])


def _record(solution: Solution, settings: Settings) -> dict[str, Any]:
    record = {"error": solution.error, "target_error": settings.target_error, "method": solution.method}
    search = {"outcome": solution.outcome, "stopped_by": solution.stopped_by or None}
    return record | {"exact": not settings.target_error} | search


def outcome(ok: bool, target_error: float | None) -> str:
    """The last word on a run."""
    if not ok:
        return "NOT PROGRAMMED"
    return f"programmed, to settings that miss the target by {target_error:.2g}" if target_error else "programmed"


def shortfall_facts(settings: Settings) -> Facts:
    """For every summary of settings that are only the nearest to their target."""
    miss = settings.target_error
    return [("target error", f"{miss:.2e}: these settings are only the nearest to it that were found")] if miss else []
