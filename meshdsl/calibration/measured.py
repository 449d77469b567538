"""Fit every sweep in a lab's files. One that fails does not stop the others."""

import warnings
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Any

import numpy as np

from meshdsl.base.arrays import Floats
from meshdsl.base.errors import MeshError, MeshWarning
from meshdsl.base.former_names import formerly
from meshdsl.base.progress import Progress, Stages, stage
from meshdsl.base.wording import Facts
from meshdsl.calibration.fringes import is_usable
from meshdsl.calibration.heater_fit import HeaterFit, fit_sweep
from meshdsl.formats.sweep_columns import NoSweep
from meshdsl.formats.sweep_files import Sweep, read_sweeps

_FITS_IN_A_SECOND = 50


@formerly("p_pi", now="p_pi_mw")
@dataclass(frozen=True, eq=False)
class FittedSweep:
    """`fit` is None where there is no clear fringe, and `data` too where the file could not be read."""

    name: str
    file: Path
    data: Sweep | None
    fit: HeaterFit | None
    warning: str

    @property
    def p_pi_mw(self) -> float | None:
        """The heater's power for a phase of π, in mW, if the file tells the power."""
        if not self.fit or not self.data or self.data.milliwatts is None:
            return None
        if self.data.drive_unit == "mW":
            return self.fit.pi_drive
        # Resistance rises with the heat, so power is not quite proportional to the square of a current.
        heat = np.abs(self.data.drive / self.fit.pi_drive) ** self.fit.exponent
        return float(np.linalg.lstsq(np.column_stack([heat, heat**2]), self.data.milliwatts)[0].sum())

    def facts(self) -> Facts:
        """The fitted curve in full, and what follows from it."""
        data, fit = self.data, self.fit
        if not data or not fit:
            return []
        fringe = f"{fit.level:.8g} + {fit.swing:.8g} cos(phase)"
        fade = _polynomial(fit.fade, "drive")
        return [
            ("columns", f"drive: {data.drive_title}; power: {data.power_title}"),
            ("power", f"({fringe}) exp({fade})" if fit.fade.any() else fringe),
            ("phase", f"{_polynomial(fit.coefficients, 'x')}, with x = drive{'^2' * (fit.exponent == 2)}"),
            ("drive for pi", f"{fit.pi_drive:.6g} {data.drive_unit}"),
            *([] if self.p_pi_mw is None else [("P_pi", f"{self.p_pi_mw:.6g} mW")]),
            ("offset", f"{fit.offset:.4f} rad"),
            ("visibility", f"{fit.visibility:.3f}"),
            ("residual", f"{fit.residual:.2%} of the fringe"),
        ]

    def to_json(self) -> dict[str, Any]:
        record: dict[str, Any] = {"name": self.name, "file": str(self.file), "ok": self.fit is not None}
        if self.data and self.fit:
            record |= {"p_pi_mw": self.p_pi_mw, "offset": self.fit.offset, "points": len(self.data.drive)}
            record |= {key: np.asarray(value).tolist() for key, value in asdict(self.fit).items()}
            record |= {"drive": self.data.drive_name, "drive_unit": self.data.drive_unit}
            record |= {"power": self.data.power_name, "power_unit": self.data.power_unit}
        return record | {"warning": self.warning}


def _polynomial(coefficients: Floats, x: str) -> str:
    terms = [f"{value:+.8g} {x}" + f"^{k}" * (k > 1) for k, value in enumerate(coefficients) if k and value]
    return " ".join([f"{coefficients[0]:.8g}", *terms])


def fit_files(
    files: dict[Path, bool],
    drive: str | None,
    power: list[str],
    exponent: int | None,
    progress: Progress | Stages | None,
) -> list[FittedSweep]:
    """`files` tells which were named themselves. The others are passed over if they hold no sweep."""
    entries: list[FittedSweep] = []
    passed_over = []
    for file, name in zip(files, _short_names(list(files)), strict=True):
        try:
            sweeps = read_sweeps(file, drive, power, exponent)
        except MeshError as error:
            if isinstance(error, NoSweep) and not files[file]:
                passed_over.append(error)
            else:
                entries.append(FittedSweep(name, file, None, None, str(error)))
            continue
        for sweep in sweeps:
            parts = [name] * (len(files) > 1 or not sweep.part) + [sweep.part] * bool(sweep.part)
            entries.append(FittedSweep(":".join(parts), file, sweep, None, ""))
    if not entries:
        raise MeshError(str(passed_over[0]))
    for reason in passed_over:
        warnings.warn(f"passing over a file: {reason}", MeshWarning, stacklevel=3)
    with stage(progress if len(entries) > _FITS_IN_A_SECOND else None, "fitting") as advance:
        for done, entry in enumerate(entries):
            entries[done] = _fitted(entry)
            if advance:
                advance(done + 1, len(entries))
    return entries


def _short_names(files: Sequence[Path]) -> list[str]:
    stems = [file.stem for file in files]
    return stems if len(set(stems)) == len(files) else [file.as_posix() for file in files]


def _fitted(entry: FittedSweep) -> FittedSweep:
    if (sweep := entry.data) is None:
        return entry
    place = f"{entry.file}:{sweep.part}".rstrip(":")
    try:
        fit = fit_sweep(sweep.drive, sweep.power, exponent=sweep.exponent) if sweep.power.sum() >= 0 else None
    except MeshError as error:
        return FittedSweep(entry.name, entry.file, sweep, None, f"{place}: {error}")
    warning = fit.warning if fit else "the sweep shows no clear fringe: its detector reads less than darkness"
    usable = fit if fit and is_usable(fit.visibility, fit.residual) else None
    return FittedSweep(entry.name, entry.file, sweep, usable, warning and f"{place}: {warning}")
