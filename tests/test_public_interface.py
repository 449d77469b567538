"""Every public name, argument, flag and JSON key of each release still works."""

import json
import shutil

import pytest
from support.interface import arguments, commands, key_paths, objects
from support.reference import ROOT
from support.samples import FIXTURES

import meshdsl


@pytest.fixture(scope="module", params=sorted(FIXTURES.glob("interface-*.json")), ids=lambda file: file.stem)
def released(request):
    return json.loads(request.param.read_text())


@pytest.fixture(scope="module")
def made(tmp_path_factory):
    return objects(tmp_path_factory.mktemp("interface"))


def assert_old_calls_work(function, old, label):
    new = arguments(function)
    in_order = [[name for name, kind, _ in listed if kind.startswith("POSITIONAL")] for listed in (old, new)]
    assert in_order[1][: len(in_order[0])] == in_order[0], label
    kinds = {name: kind for name, kind, _ in new}
    for name, kind, _ in old:
        assert kinds.get(name) in (kind, "POSITIONAL_OR_KEYWORD"), f"{label}: {name}"
    assert {name for name, _, required in new if required} <= {name for name, _, required in old if required}, label


def test_released_names_and_arguments(released):
    for name, old in released["names"].items():
        assert name in meshdsl.__all__
        if old is not None:
            assert_old_calls_work(getattr(meshdsl, name), old, name)


def test_released_members(released, made):
    for label, old in released["members"].items():
        kind, name = label.split(".")
        member = getattr(made[kind], name)
        if old is not None:
            assert_old_calls_work(member, old, label)


def test_released_commands_and_flags(released):
    today = commands()
    for name, old in released["commands"].items():
        assert today[name]["arguments"] == old["arguments"], name
        for kind in ("switches", "options"):
            assert set(old[kind]) <= set(today[name][kind]), name
        assert set(today[name]["required"]) <= set(old["required"]), name


def test_released_json_keys(released, cli, folder):
    """The lines run in order, among copies of the samples. The first release's keys are among the second's."""
    shutil.copytree(FIXTURES, folder, dirs_exist_ok=True)
    for line, keys in released.get("json", {}).items():
        assert set(keys) <= key_paths(cli(line, "--json", status=None).json), line


def test_the_public_names_are_all_documented():
    reference = (ROOT / "docs" / "python.md").read_text(encoding="utf-8")
    for name in meshdsl.__all__:
        assert getattr(meshdsl, name).__name__ == name
        assert f"`{name}" in reference
