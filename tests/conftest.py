import json
import shlex
from contextlib import suppress
from importlib import import_module
from types import SimpleNamespace
from typing import NamedTuple

import pytest
from hypothesis import settings

from meshdsl.cli.app import run
from meshdsl.optics import jit

jit.PLAIN_WORK = -1  # so that no test depends on those before it; optics/test_jit.py compares the two ways
settings.register_profile("repeatable", derandomize=True, deadline=None, max_examples=60, database=None)
settings.load_profile("repeatable")

with suppress(ImportError):  # pySerial gives a server 0.3 s after each connection, which the emulator does not need
    import_module("serial.urlhandler.protocol_socket").time = SimpleNamespace(sleep=lambda _seconds: None)


class Outcome(NamedTuple):
    status: int
    out: str
    err: str

    @property
    def json(self):
        return json.loads(self.out)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    return tmp_path


@pytest.fixture
def cli(folder, capsys):
    """Run a command line in an empty folder, and check its exit status."""

    def invoke(line, *more, status=0):
        capsys.readouterr()
        outcome = Outcome(run([*shlex.split(line), *map(str, more)]), *capsys.readouterr())
        assert status is None or outcome.status == status, outcome.err
        return outcome

    return invoke
