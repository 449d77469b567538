"""Emulated instruments. Each turns one line of commands into the bytes of its answer."""

import re
import struct
from typing import Protocol

import numpy as np

from meshdsl.backends.emulator.board import Board

_NUMBER = r"[+-]?\d+\.?\d*(?:[eE][+-]?\d+)?"


class Device(Protocol):
    def answer(self, line: str, fault: str = "") -> bytes:
        """`fault` may be "error" or "overrange". The other faults happen on the wire."""


class QontrolChain:
    _LONGEST_LINE = 85
    _FULL = {"V": 12.0, "I": 24.0}  # noqa: RUF012

    def __init__(self, board: Board) -> None:
        self.board, self.count = board, len(board.milliwatts)
        self.limits = {kind: np.full(self.count, full) for kind, full in self._FULL.items()}
        self.errors_injected = 0

    def answer(self, line: str, fault: str = "") -> bytes:
        reply = ["E14:00"] if len(line) > self._LONGEST_LINE else self._reply(line.upper().replace(" ", ""))
        if fault == "error":  # in turn: a serial error, a stray byte, and a loss of power that zeroes the outputs
            self.errors_injected += 1
            if self.errors_injected % 3 == 0:
                for channel in range(self.count):
                    self.board.set_volts(channel, 0)
            reply = ([*reply, "E90:00"], ["E15:00", *reply], [f"\x06{reply[0]}", *reply[1:]])[self.errors_injected % 3]
        return "".join(f"{text}\n" for text in reply).encode()

    def _reply(self, command: str) -> list[str]:
        fixed = {"ID?": "Q8iv-0001", "NUP=0": "OK", "VFULL?": "+12.0000 V", "IFULL?": "+24.0000 mA"}
        if command in fixed:
            return [fixed[command]]
        if command == "NUPALL?":
            return [f"Q8iv-{'****' if k else '0001'}: {k}" for k in range(self.count // 8)]
        found = re.fullmatch(r"([VI])(MAX|VEC|)(ALL|\d+)(?:\?|=(.*))", command)
        if not found:
            return ["E10:00"]
        kind, variant, where, given = found.groups()
        if given is not None and not re.fullmatch(rf"{_NUMBER}(,{_NUMBER}){{0,{7 if variant == 'VEC' else 0}}}", given):
            return ["E11:00"]
        values = [] if given is None else [float(word) for word in given.split(",")]
        channels = range(self.count) if where == "ALL" else range(int(where), int(where) + max(len(values), 1))
        if channels[-1] >= self.count:
            return [f"E12:{channels[-1] % 100:02d}"]
        if not values:
            return [self._read(kind, variant, channel) for channel in channels]
        errors = [self._set(kind, variant, channel, values[k % len(values)]) for k, channel in enumerate(channels)]
        return ["OK", *filter(None, errors)]  # as on the instrument, OK does not mean that it worked

    def _read(self, kind: str, variant: str, channel: int) -> str:
        volts = self.board.volts(channel)
        value = max(volts, 0.2077) if kind == "V" else 1000 * volts / self.board.heater.resistance_ohm
        return f"{self.limits[kind][channel] if variant == 'MAX' else value:+.4f} {'V' if kind == 'V' else 'mA'}"

    def _set(self, kind: str, variant: str, channel: int, value: float) -> str:
        if not 0 <= value <= self._FULL[kind]:
            return f"E11:{channel % 8:02d}"
        if variant == "MAX":
            self.limits[kind][channel] = value
            return ""
        kilohms = self.board.heater.resistance_ohm / 1000
        volts = value if kind == "V" else value * kilohms
        code = (
            1
            if volts > self.limits["V"][channel] + 1e-9
            else 2
            if volts / kilohms > self.limits["I"][channel] + 1e-9
            else 0
        )
        self.board.set_volts(channel, 0 if code else volts)
        return f"E{code:02d}:{channel % 8:02d}" if code else ""


class _ScpiDevice:
    identity = ""

    def __init__(self, board: Board, name: str) -> None:
        self.board, self.name = board, name
        self.errors: list[str] = []
        self.overrange = False

    def answer(self, line: str, fault: str = "") -> bytes:
        if fault == "error":
            self.errors.append('-310,"System error"')
        self.overrange |= fault == "overrange"
        replies = [self._reply(command.strip().lstrip(":")) for command in line.upper().split(";")]
        joined = b";".join(reply for reply in replies if reply is not None)
        return joined + b"\n" if joined else b""

    def _reply(self, command: str) -> bytes | None:
        if re.fullmatch(r"SYST(EM)?:ERR(OR)?\?", command):
            return (self.errors.pop(0) if self.errors else '+0,"No error"').encode()
        if command in ("*IDN?", "*OPC?"):
            return (self.identity if command == "*IDN?" else "1").encode()
        try:
            return self.obey(command)
        except LookupError:
            self.errors.append('-113,"Undefined header"')
            return None

    def obey(self, command: str) -> bytes | None:
        raise LookupError

    def _measure(self, channels: list[int], scale: float, overload: float) -> list[float]:
        overrange, self.overrange = self.overrange, False
        return [overload if overrange else scale * power for power in self.board.powers(self.name, channels)]


class PowerMeter(_ScpiDevice):
    identity = "Keysight Technologies,N7745C,EMULATED,0"
    _last = b"#232" + bytes(32)

    def obey(self, command: str) -> bytes | None:
        if re.fullmatch(r"READ:POW(ER)?:ALL\?", command):
            self._last = b"#232" + struct.pack("<8f", *self._measure(list(range(1, 9)), 1e-5, 3.4e38))
        elif not re.fullmatch(r"FETCH?:POW(ER)?:ALL\?", command):
            return (
                None
                if re.fullmatch(r"SENS[1-8]:POW:(UNIT|ATIME|WAV|RANG:AUTO) \S+", command)
                else super().obey(command)
            )
        return self._last


class Scanner(_ScpiDevice):
    identity = "HEWLETT-PACKARD,34970A,EMULATED,0"
    _scan: tuple[int, ...] = ()
    _last = b""

    def obey(self, command: str) -> bytes | None:
        if found := re.fullmatch(r"ROUT:SCAN \(@(\d{3}(?:,\d{3})*)\)", command):
            self._scan = tuple(sorted(map(int, found[1].split(","))))
        elif command == "INIT":
            self._last = ",".join(f"{volts:+.8E}" for volts in self._measure(list(self._scan), 5, 9.9e37)).encode()
        elif command == "FETC?":
            return self._last
        elif not re.match(r"(CONF:VOLT:DC|SENS:VOLT:DC:NPLC|FORM:READ:\w+) ", command):
            return super().obey(command)
        return None


class ScpiSource(_ScpiDevice):
    """Takes SOUR<n>:VOLT and SOUR<n>:CURR, in V and A, with n from 0."""

    identity = "meshdsl,source,EMULATED,0"

    def obey(self, command: str) -> bytes | None:
        found = re.fullmatch(rf"SOUR(\d+):(VOLT|CURR) ({_NUMBER})", command)
        if not found:
            return super().obey(command)
        self.board.set_volts(
            int(found[1]), float(found[3]) * (1 if found[2] == "VOLT" else self.board.heater.resistance_ohm)
        )
        return None
