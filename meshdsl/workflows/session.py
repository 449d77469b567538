"""A Station is where a job runs: a simulation, a bench or a bare backend. A Session is one job's use of it."""

from abc import ABC, abstractmethod
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Literal, TypeAlias

from meshdsl.backends.chip_model import ChipModel, load_chip_model
from meshdsl.base.arrays import Complexes
from meshdsl.base.errors import MeshError, UsageError
from meshdsl.base.progress import Progress, Stages
from meshdsl.compiler.mesh import Mesh
from meshdsl.control.backend import Backend
from meshdsl.control.diagnosis import diagnose
from meshdsl.control.drives import Drives
from meshdsl.control.result import Result
from meshdsl.optics.settings import Settings
from meshdsl.planning.plan import Plan
from meshdsl.workflows.lab_time import Pace, Work

Job: TypeAlias = Literal["program", "resume", "calibrate", "diagnose", "apply", "learn", "refresh", "program by twin"]
OUTPUT_JOBS: tuple[Job, ...] = ("learn", "refresh", "program by twin")


class JobFailed(MeshError):
    """Leaves a bench's session by the path that ends in the safe state."""


def usual_pace(mesh: Mesh, job: Job, model: ChipModel) -> Pace:
    """That of the template's bench for this job, with the times that a chip file states."""
    pace = Pace.usual_for_outputs if job in OUTPUT_JOBS else Pace.usual
    return pace(mesh, model.settle_seconds, model.read_seconds)


@dataclass
class Session:
    """`last_run` is what an earlier job left on the chip. Setting it keeps it for the next, if `is_kept`."""

    backend: Backend
    pace: Pace
    last_run: Drives | None = None
    is_kept: bool = False

    def true_error(self, settings: Settings, *, output_phases: bool = False) -> float | None:
        """Known only for a simulated chip."""
        return None

    def true_matrix(self) -> Complexes | None:
        return None

    def lab_seconds(self, work: Work) -> float:
        return self.pace.seconds(work)

    def note_finished(self, columns: int) -> None:
        """Record that a resumed run may build on this many columns."""

    def give_up(self, reason: str = "") -> None:
        """The job has failed. Real heaters must not stay on; a simulated chip stays as it is, to be looked at."""

    def conclude(self, plan: Plan, result: Result, *, baseline: bool) -> Drives:
        """End a run, and return its drives. With a `baseline`, a later diagnosis reports only what changed.

        A run that failed only through loss or noise has one too, as its nodes stand where they should.
        """
        self.last_run = result.drives
        if not result.ok:
            self.give_up(f"the run failed at {result.faults[0].name}: {result.faults[0].reason}")
        is_broken = any(f.is_located for f in result.faults) or any(node.status == "faulty" for node in result.nodes)
        if baseline and plan.protocol == "parallel" and not is_broken:
            self.last_run = diagnose(plan, self.backend, since=result.drives).added_to(result.drives)
        return self.last_run


class Station(ABC):
    @property
    @abstractmethod
    def title(self) -> str: ...

    @property
    def outlives_a_job(self) -> bool:
        """False where each job builds a new chip, which nothing can have programmed."""
        return True

    @abstractmethod
    def session(
        self, mesh: Mesh, job: Job, plan: Plan | None = None, progress: Progress | Stages | None = None
    ) -> AbstractContextManager[Session]: ...

    def phase_span(self, mesh: Mesh) -> float | None:
        """If it must be checked before the station is opened, since a mistake in a session switches the heaters off."""
        return None

    @abstractmethod
    def has_taps(self, mesh: Mesh) -> bool: ...

    def check_outputs(self, mesh: Mesh) -> None:
        """Raise if its outputs cannot be read."""
        return

    def for_several_jobs(self, mesh: Mesh) -> "Station":
        """A station whose jobs all meet one chip."""
        return self

    def beside(self, suffix: str) -> Path | None:
        """Where it keeps a record of this kind, if it keeps records."""
        return None

    def unfinished_run(self, plan: Plan) -> tuple[Drives, int]:
        """The drives of an interrupted run, and how many columns it finished."""
        raise UsageError("only a bench (--bench) keeps the journal that a run is resumed from")


@dataclass(frozen=True)
class BareBackend(Station):
    """A user's own backend, which keeps no records."""

    backend: Backend

    @property
    def title(self) -> str:
        return type(self.backend).__name__

    def has_taps(self, mesh: Mesh) -> bool:
        return getattr(self.backend, "read_taps", None) is not None or not hasattr(self.backend, "read_outputs")

    @contextmanager
    def session(
        self, mesh: Mesh, job: Job, plan: Plan | None = None, progress: Progress | Stages | None = None
    ) -> Iterator[Session]:
        yield Session(self.backend, usual_pace(mesh, job, load_chip_model()))
