"""Both kinds of journal, after an editor or a crash."""

import numpy as np
import pytest
from support.samples import FIXTURES

import meshdsl
from meshdsl.workflows.journal import read_journal
from meshdsl.workflows.recorded import read_recorded


def programmed(file):
    drives, finished = read_journal(file, meshdsl.load_plan(FIXTURES / "plan-v1.json"))
    return np.append(drives.heaters, finished)


def learned(file):
    return read_recorded(file, meshdsl.load("rectangular", n=3)).readings.powers


@pytest.mark.parametrize(("version", "read", "key"), [(1, programmed, "drive"), (2, learned, "heaters")])
def test_a_journal(folder, version, read, key):
    sample, file = FIXTURES / f"journal-v{version}.jsonl", folder / "j.jsonl"
    text = sample.read_text()
    for same in (text.rstrip(), text.replace("\n", "\n \n"), text + '{"time": 1, "fini'):
        file.write_text(same)
        assert np.array_equal(read(file), read(sample))
    wrong = [text.replace('"phase_span": ', '"phase_span": -'), text.replace("\n", "\n" + "[" * 9999 + "\n", 1)]
    wrong += [text + f'{{"column": 0, "{key}": {[value] * 2 * (2 * version - 1)}}}\n' for value in (1.5, 10**400)]
    for damaged in (*wrong, ""):
        file.write_text(damaged)
        with pytest.raises(meshdsl.MeshError, match=r"jsonl(:\d+: this journal is damaged| is empty)"):
            read(file)
