"""The figures of a comparison: their names, their intervals, and how they are written."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, NamedTuple

import numpy as np
from scipy import stats

from meshdsl.compiler.mesh import Mesh
from meshdsl.studies.trial import LOSSES_DB, SIGMAS

EXACT = 1e-8  # an error below this is written as 0


class Estimate(NamedTuple):
    """A value with its 95 % interval. `samples` is 0 for an exact count.

    A `bound` rests on a fit that was cut short, so the mesh may do better.
    """

    value: float
    low: float
    high: float
    samples: int = 0
    bound: bool = False

    def text(self, *, interval: bool = True) -> str:
        if not self.samples:
            return f"{self.value:,.0f}"
        digits = 5 if 0.99 < self.value < 1 else 3
        value, low, high = (_number(x, digits) for x in (self.value, self.low, self.high))
        if self.bound:
            return f"{value} or better"
        return value if not interval or low == high else f"{value} ({low} to {high})"

    def to_json(self) -> dict[str, float]:
        return {key: value for key, value in self._asdict().items() if key != "bound" or value}


def _number(value: float, digits: int) -> str:
    return "0" if abs(value) < EXACT else f"{value:,.0f}" if value >= 1000 else f"{value:.{digits}g}"


def exact(value: float) -> Estimate:
    return Estimate(value, value, value)


def mean_of(samples: Sequence[float], most: float = np.inf) -> Estimate:
    """Student's interval, cut to what the quantity can be."""
    mean = float(np.mean(samples))
    half = float(stats.t.ppf(0.975, len(samples) - 1) * np.std(samples, ddof=1) / np.sqrt(len(samples)))
    return Estimate(min(mean, most), min(max(mean - half, 0), most), min(mean + half, most), len(samples))


def share_of(successes: int, samples: int) -> Estimate:
    low, high = stats.binomtest(successes, samples).proportion_ci(method="wilson")
    return Estimate(successes / samples, float(low), float(high), samples)


class Metric(NamedTuple):
    key: str
    title: str
    group: str
    better: Literal["lower", "higher", ""] = ""  # empty where it is not ranked


METRICS = (
    Metric("nodes", "Nodes", "Size"),
    Metric("heaters", "Heaters, counting each arm", "Size"),
    Metric("depth", "Depth", "Size"),
    Metric("couplers", "Couplers", "Size", "lower"),
    Metric("most_couplers", "Most couplers on a path", "Size", "lower"),
    Metric("crossings", "Crossings", "Size", "lower"),
    Metric("fewest_nodes", "Fewest nodes on a path", "Size"),
    Metric("most_nodes", "Most nodes on a path", "Size"),
    Metric("dimension", "Reachable dimension", "Reach", "higher"),
    Metric("verdict", "Verdict", "Reach"),
    Metric("fit_haar", "Best fit to Haar, E", "Reach", "lower"),
    Metric("fit_dft", "Best fit to the DFT, E", "Reach", "lower"),
    Metric("fit_permutation", "Best fit to a permutation, E", "Reach", "lower"),
    Metric("fit_own", "Best fit to the given matrices, E", "Reach", "lower"),
    Metric("steps", "Steps, parallel", "Programming"),
    Metric("sequential_steps", "Steps, one node at a time", "Programming"),
    Metric("probes", "Probes needed", "Programming"),
    Metric("error_gain", "Error gain", "Programming"),
    Metric("lab_seconds", "Lab time (s), parallel", "Programming", "lower"),
    Metric("sequential_seconds", "Lab time (s), one at a time", "Programming"),
    *(
        Metric(f"fidelity_{db:g}", f"Fidelity at {db:g} dB a node", "Loss", "higher" if db == 0.2 else "")
        for db in LOSSES_DB
    ),
    *(Metric(f"uncorrected_{s:g}", f"E uncorrected, coupler sigma {s:g}", "Couplers") for s in SIGMAS),
    *(
        Metric(
            f"programmed_{s:g}",
            f"E programmed, coupler sigma {s:g}",
            "Couplers",
            "lower" if s == 0.02 else "",
        )
        for s in SIGMAS
    ),
    Metric("chip_error", "E on the chip", "Chip", "lower"),
    Metric("yield", "Yield", "Chip", "higher"),
)


@dataclass(frozen=True, eq=False)
class Entry:
    """One mesh at one size, which is its count of signal ports. If `mesh` is None, `problem` says why."""

    label: str
    source: str  # the same for one mesh at every size
    size: int
    mesh: Mesh | None
    problem: str
    figures: dict[str, Estimate | str]

    @property
    def block(self) -> str:
        """Entries with the same block get the same targets, and only they are ranked together."""
        shape = (len(self.mesh.outputs), len(self.mesh.inputs)) if self.mesh else (self.size,)
        return " x ".join(map(str, dict.fromkeys(shape)))

    def cell(self, key: str, *, interval: bool = True) -> str:
        figure = self.figures.get(key, "n/a")
        return figure if isinstance(figure, str) else figure.text(interval=interval)

    def estimate(self, key: str) -> Estimate | None:
        figure = self.figures.get(key)
        return figure if isinstance(figure, Estimate) else None
