"""Write a bench file for a mesh."""

import json
from collections.abc import Mapping
from typing import Any

from meshdsl.backends.lab.bench_file import VERSION, pin_names
from meshdsl.compiler.mesh import Mesh

_TAPS_PER_CARD, _CARDS = 20, 3

PLACEHOLDERS = {"resistance_ohm": 1540.0, "p_pi_mw": 1.23, "max_volts": 2.45, "max_milliamps": 1.6}


def assign_channels(mesh: Mesh, detector: str = "keysight_34970a") -> dict[str, tuple[str, int]]:
    """Heaters in order along one chain of drivers, and taps on as many detectors as they need."""
    pins, heaters, taps = {}, 0, 0
    for name in pin_names(mesh, generator=True):
        if not name.endswith(".tap"):
            pins[name], heaters = ("heaters", heaters), heaters + 1
            continue
        if detector == "keysight_34970a":
            unit, place = divmod(taps, _TAPS_PER_CARD * _CARDS)
            channel = 101 + 100 * (place // _TAPS_PER_CARD) + place % _TAPS_PER_CARD
        else:
            unit, channel = taps // 8, taps % 8 + 1
        pins[name], taps = (f"taps{unit}", channel), taps + 1
    return pins


def bench_text(
    heading: str,
    pins: Mapping[str, tuple[str, int]],
    instruments: Mapping[str, Mapping[str, Any]],
    *,
    settle_seconds: float = 0.05,
    range_pi: float = 3.0,
    heater: Mapping[str, Any] = PLACEHOLDERS,
    input_keys: Mapping[str, Any] | None = None,
    pin_map: str | None = None,
) -> str:
    def keys(table: Mapping[str, Any]) -> list[str]:
        return [f"{key} = {json.dumps(value, ensure_ascii=False)}" for key, value in table.items()]

    full_power = range_pi * heater["p_pi_mw"] * sum(not name.endswith(".tap") for name in pins)
    lines = [
        *(f"# {line}" for line in heading.split("\n")),
        f"version = {VERSION}",
        f"settle_seconds = {settle_seconds}  # the wait after each change",
        f"total_power_mw = {full_power + 1:.0f}  # for all heaters together",
        f"range_pi = {range_pi}  # full drive, in multiples of p_pi_mw",
        *keys({"pins": pin_map} if pin_map else {}),
        "",
        "[heater]  # for every heater; a channel may set any of these for itself",
        *keys({"drive": "voltage", **heater}),
        "safe = 0.0  # V or mA after an error",
        "",
        "[input]",
        *keys({"source": "generator", **(input_keys or {})}),
    ]
    for name, table in instruments.items():
        lines += ["", f"[instruments.{name}]", *keys(table)]
    if not pin_map:
        lines += ["", "[channels]"]
        lines += [
            f'{json.dumps(name, ensure_ascii=False)} = {{ instrument = "{unit}", channel = {channel} }}'
            for name, (unit, channel) in pins.items()
        ]
    return "\n".join(lines) + "\n"


def template(mesh: Mesh, pin_map: str | None = None) -> tuple[str, dict[str, tuple[str, int]]]:
    """The text of a bench file whose addresses are left empty, so that it cannot run unedited; and its pins."""
    pins = assign_channels(mesh)
    drivers = {unit: "qontrol" if unit == "heaters" else "keysight_34970a" for unit, _ in pins.values()}
    heading = (
        f"A bench for {mesh.title}. The heater figures are placeholders: replace them with your chip's.\n"
        'Then fill in each address, such as "COM3" for Qontrol or "GPIB0::9::INSTR" for a scanner.'
    )
    instruments = {unit: {"driver": driver, "address": ""} for unit, driver in drivers.items()}
    return bench_text(heading, pins, instruments, pin_map=pin_map), pins
