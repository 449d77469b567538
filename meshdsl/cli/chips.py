"""The options that choose a chip, simulated or on a bench."""

import os
import re
import tomllib
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated, Any

from meshdsl.base.wording import duration
from meshdsl.cli import completion
from meshdsl.cli.options import check_output, option, pairs, wrong_usage
from meshdsl.cli.output import print_json, print_table, say

if TYPE_CHECKING:
    from meshdsl.compiler.mesh import Mesh
    from meshdsl.workflows.rehearsal import Outlook
    from meshdsl.workflows.session import Station

_NAME = re.compile(r"(?:[^\s,\[]|\[[^\]]*\])+")  # in a list, where a comma within g[1,2] parts nothing
_chip = partial(option, panel="Chip")


@dataclass
class ModelOptions:
    chip: Annotated[
        str | None,
        _chip(
            "A simulated chip: a preset, a chip file (.toml) or a saved chip (.json).",
            "--chip",
            metavar="CHIP",
            autocompletion=completion.chips,
        ),
    ] = None
    changes: Annotated[list[str] | None, _chip("Change one key of the chip file.", "--set", metavar="KEY=VALUE")] = None
    noise: Annotated[float | None, _chip("Detector noise, as a fraction of a lit node's power.")] = None

    @property
    def is_saved(self) -> bool:
        from meshdsl.base.documents import is_stored_file

        return self.chip is not None and is_stored_file(self.chip)

    def changed_keys(self) -> dict[str, Any]:
        values: dict[str, Any] = {} if self.noise is None else {"detector_noise": self.noise}
        for key, text in pairs(self.changes, "--set", "coupler_error=0.01").items():
            try:
                values[key] = tomllib.loads(f"value = {text}")["value"]
            except ValueError:
                values[key] = _NAME.findall(text) if key.startswith(("dead_", "exchanged_")) else text
        return values


@dataclass
class ChipOptions(ModelOptions):
    save_chip: Annotated[str | None, _chip("Save the simulated chip and its drives, for --chip.", metavar="FILE")] = (
        None
    )
    generator: Annotated[bool, _chip("Make the simulated chip's inputs with a generator chain.", "--generator")] = False
    bench: Annotated[str | None, _chip("A bench file: use lab instruments, not a simulation.", metavar="FILE")] = None
    dry_run: Annotated[bool, _chip("Show what would be touched on the bench, and stop.", "--dry-run")] = False

    def station(self, seed: int = 0) -> "Station":
        from meshdsl.workflows.bench import Bench
        from meshdsl.workflows.simulation import Simulation

        if self.bench and (self.chip or self.changed_keys() or self.save_chip or self.generator):
            wrong_usage("--bench drives real instruments; leave out the options of a simulated chip")
        if self.dry_run and not self.bench:
            wrong_usage("--dry-run needs --bench")
        check_output(self.save_chip, (".json",))
        if self.bench:
            return Bench(self.bench)
        return Simulation(self.chip or "default", self.changed_keys(), seed, self.save_chip, self.generator)

    @property
    def files(self) -> list[str | None]:
        return [self.chip, self.bench]

    def check_apart(self, output: str | None, kind: str) -> None:
        if output and self.save_chip and os.path.realpath(output) == os.path.realpath(self.save_chip):
            wrong_usage(f"{output} cannot hold both the {kind} and the chip; choose two names")

    def print_rehearsal(self, mesh: "Mesh", outlook: "Outlook", as_json: bool) -> None:
        from meshdsl.workflows.rehearsal import PinUse, rehearse

        job, work, least = outlook
        found = rehearse(str(self.bench), mesh, job, work)
        early = found if least is None or least == work else rehearse(str(self.bench), mesh, job, least)
        if as_json:
            sizes = {"readings": found.readings, "lab_seconds": found.lab_seconds}
            sizes |= {"least_readings": early.readings, "least_lab_seconds": early.lab_seconds} if least else {}
            sizes |= {key.replace("lab_", ""): value for key, value in sizes.items()}  # as they were released
            sizes["most_milliwatts"] = found.most_milliwatts
            print_json({"ok": True, "dry_run": True, **sizes, "pins": [pin._asdict() for pin in found.pins]})
            return
        print_table(PinUse._fields, found.pins)
        most = min(found.most_milliwatts, found.total_power_mw)
        say(f"\n{found.heaters} heaters, each over {found.range_pi:.2f} pi: at most {most:.4g} mW in all.")
        ends = [found] if early is found else [early, found]
        readings = " to ".join(f"{end.readings:,}" for end in ends)
        times = " to ".join(duration(end.lab_seconds) for end in ends)
        say(f"About {readings} readings, in about {times}. No instrument was opened.")
