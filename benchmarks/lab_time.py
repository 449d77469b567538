"""Estimates of lab time, against the clock on emulators that take as long as the instruments would.

It mostly waits: the cases run side by side, and take about six minutes.
"""

import tempfile
import time
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

from rich.console import Console
from rich.table import Table

import meshdsl
from meshdsl.workflows import lab_time, upkeep
from meshdsl.workflows.bench_files import emulate
from meshdsl.workflows.rehearsal import rehearse

USUAL = {"heaters": "qontrol", "taps": "keysight_34970a"}
QUICK = {"heaters": "scpi", "taps": "keysight_n774x"}
CASES = [  # mesh, modes, probes, chip, instruments
    ("rectangular", 4, 1, "default", USUAL),
    ("rectangular", 6, 2, "typical", USUAL),
    ("triangular", 5, 1, "typical", USUAL),
    ("rectangular", 10, 1, "default", QUICK),
]


def timed_jobs(case):
    """For each job: the seconds on the clock, those of the dry run, and those that a simulated run states."""
    name, modes, probes, preset, instruments = case
    mesh = meshdsl.load(name, n=modes)
    plan = meshdsl.make_plan(mesh, meshdsl.solve(mesh, meshdsl.load_target(mesh, "haar", seed=7)), probes=probes)
    simulated = meshdsl.program(plan, chip=preset, seed=7)  # it also loads the kernels
    rows, found = [], {}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "lab.toml"
        bench = meshdsl.Bench(path)

        def clock(title, job, work, run, stated=None):
            estimate, start = rehearse(path, mesh, job, work).lab_seconds, time.monotonic()
            found[title] = run()
            rows.append((title, time.monotonic() - start, estimate, stated))

        cold, warm = (lab_time.programming_work(plan, calibrated=known, feedback=True) for known in (False, True))
        with emulate(meshdsl.SimulatedChip(mesh, preset, seed=7), path, timed=True, **instruments):
            clock(
                "calibrate",
                "calibrate",
                lab_time.calibration_work(mesh, 25, 1),
                lambda: upkeep.calibrate_station(mesh, bench, None, points=25, probes=1, curve="cubic"),
            )
            stated = simulated.lab_seconds if instruments == USUAL else None
            clock("program", "program", cold, lambda: meshdsl.program(plan, chip=bench), stated)
            clock(
                "program, calibrated",
                "program",
                warm,
                lambda: meshdsl.program(plan, chip=bench, calibration=found["calibrate"]),
            )
            assert found["program"].ok and found["program, calibrated"].ok
            clock(
                "diagnose",
                "diagnose",
                lab_time.diagnosis_work(plan),
                lambda: meshdsl.repair(plan, bench, check_only=True),
            )
    return rows


if __name__ == "__main__":
    table = Table("bench", "job", "clock (s)", "dry run / clock", "simulated run / clock", box=None)
    with ProcessPoolExecutor(len(CASES)) as pool:
        for (name, modes, probes, preset, instruments), rows in zip(CASES, pool.map(timed_jobs, CASES), strict=True):
            title = f"{name} {modes}, {probes} probes, {preset}, {instruments['heaters']}"
            for job, seconds, estimate, stated in rows:
                ratio = f"{stated / seconds:.2f}" if stated else ""
                table.add_row(title, job, f"{seconds:.0f}", f"{estimate / seconds:.2f}", ratio)
    Console(width=130).print(table)
