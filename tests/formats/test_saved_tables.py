"""Every reader of tables, on one table as many programs save it."""

import json
import random

import numpy as np
import pytest
from support.samples import FIXTURES
from support.saved_tables import SAVED_BY

import meshdsl
from meshdsl import MeshError
from meshdsl.backends.lab.bench_file import read_bench
from meshdsl.formats import long_tables
from meshdsl.formats.matrices import read_matrix
from meshdsl.formats.reading_tables import read_reading_table
from meshdsl.formats.sample_tables import read_samples
from meshdsl.formats.sweep_files import read_sweeps

MESH = meshdsl.from_pairs(2, [(0, 1)])
X = np.random.default_rng(0).uniform(0.1, 2, (12, 4)).round(4)
X[:, 0].sort()
LIT = np.arange(12) % 2


def readings(file):
    table = read_reading_table(file, MESH)
    return np.column_stack([table.inputs, table.drives * [1e3 * unit.size for unit in table.units], table.powers * 1e6])


def long_readings(file):
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(long_tables, "LIMIT", 0)
        return readings(file)


def sweep(file):
    (found,) = read_sweeps(file, None, [], None)
    assert (found.drive_unit, found.power_unit) == ("mA", "mW")
    return np.column_stack([found.drive, 10 * np.log10(found.power)])


def settings(file):
    found = meshdsl.load_settings(file, MESH)
    return np.concatenate([found.theta, found.phi, found.gamma])


def pins(file):
    bench = file.with_name("lab.toml")
    bench.write_text(f"pins = '{file.name}'\n" + (FIXTURES / "bench-v2.toml").read_text().partition("[channels]")[0])
    return [(pin.channel, pin.heater.max_volts) for pin in read_bench(bench).pins.values()]


def table(headings, rows):
    return [headings.split(","), *([f"{cell}".removesuffix(".0") for cell in row] for row in rows)]


READINGS = table("input,c0.n0.theta (mA),c0.n0.phi (mA),out[0] (uW),out[1] (uW)", np.c_[LIT, X])
SETTINGS = table("name,theta,phi,gamma", [("c0.n0", 1.5, 2.5, ""), ("out[0]", "", "", 0.5), ("out[1]", "", "", 3)])
PINS = table("name,channel,max_volts", [("a.theta", 3, 2.25), ("a.phi", 1, ""), ("b.phi", 0, 2.5)])
# A reader, its table, and what it must find.
CASES = {
    "readings": (readings, READINGS, np.c_[LIT, X]),
    "long readings": (long_readings, READINGS, np.c_[LIT, X]),
    "sweep": (sweep, table("Current (mA),Optical power (dBm)", X[:, :2]), X[:, :2]),
    "settings": (settings, SETTINGS, [1.5, 2.5, 0.5, 3]),
    "pins": (pins, PINS, [(3, 2.25), (1, 2.45), (0, 2.5)]),
    "samples": (
        lambda file: np.column_stack(read_samples(file)),
        table("x[0],x[1],x[2],x[3],label", np.c_[X, LIT]),
        np.c_[X, LIT],
    ),
    "matrix": (read_matrix, table("A,B,C,D", X), X),
}
# These cannot be told from a damaged row or column.
REFUSED = {
    "settings": ["Origin, with comments"],
    "pins": ["Origin, with comments"],
    "samples": ["Origin, with comments", "LabVIEW, .lvm", "LabVIEW, .lvm with commas"],
    "matrix": ["appended to, with its headings again"],
}


def saved(folder, text, name="t.csv"):
    (folder / name).write_bytes(text.encode())
    return folder / name


def plain(rows):
    return "".join(",".join(row) + "\n" for row in rows)


@pytest.mark.parametrize("kind", CASES)
def test_every_program_gives_the_same_values(folder, kind):
    read, rows, expected = CASES[kind]
    for program, save in SAVED_BY.items():
        if program in REFUSED.get(kind, ()):
            with pytest.raises(MeshError, match=r"t.csv:\d+: "):
                read(saved(folder, save(rows)))
        else:
            np.testing.assert_allclose(read(saved(folder, save(rows))), expected, err_msg=program)


@pytest.mark.parametrize("kind", ["readings", "long readings", "samples", "matrix"])
def test_a_slip_in_a_row_never_moves_or_hides_its_values(folder, kind):
    (read, rows, _), rng = CASES[kind], random.Random(0)
    for _ in range(30):
        changed = [list(row) for row in rows]
        cells = changed[rng.choice([1, 4, -1])]
        at = rng.randrange(len(cells))
        cells[at : at + 1] = rng.choice([[], ["0", "5"], [cells[at] + "x"]])
        if rng.random() < 0.5:
            changed = [[str(k - 1) * bool(k), *row] for k, row in enumerate(changed)]
        with pytest.raises(MeshError, match=r"t.csv:\d+: "):
            read(saved(folder, plain(changed)))


@pytest.mark.parametrize("kind", ["readings", "sweep", "pins"])
def test_every_shape_of_json_gives_the_same_values(folder, kind):
    read, (names, *rows), expected = CASES[kind]
    records = [dict(zip(names, row, strict=True)) for row in rows]
    by_column = {name: {k: record[name] or None for k, record in enumerate(records)} for name in names}
    for shape in (records, dict(enumerate(records)), by_column, {"columns": names, "index": [], "data": rows}):
        np.testing.assert_allclose(read(saved(folder, json.dumps(shape), "t.json")), expected)


def test_units_beneath_the_headings_of_settings(folder):
    rows = [SETTINGS[0], ["", "deg", "(pi)", "rad"], *SETTINGS[1:]]
    assert settings(saved(folder, plain(rows))) == pytest.approx([np.radians(1.5), 2.5 * np.pi, 0.5, 3])


def test_a_limit_that_a_spreadsheet_has_lost_is_not_blank(folder):
    with pytest.raises(MeshError, match="t.csv:2: a.theta: max_volts = '#REF!'"):
        pins(saved(folder, plain(PINS).replace("2.25", "#REF!")))
    with pytest.raises(MeshError, match="t.csv:2: .* head every column"):
        pins(saved(folder, "name,,channel\na.theta,2.25,3"))


def test_readings_in_any_decibels_and_an_output_with_none(folder):
    found = readings(saved(folder, plain(READINGS).replace("(uW)", "(dBuW)")))
    assert found[:, 3] / found[:, 4] == pytest.approx(10 ** ((X[:, 2] - X[:, 3]) / 10))
    with pytest.raises(MeshError, match=r"'out\[1\] \(uW\)' holds no power"):
        readings(saved(folder, plain([READINGS[0], *([*row[:-1], ""] for row in READINGS[1:])])))


def test_a_micro_that_matlab_has_lost_is_not_guessed(folder):
    (found,) = read_sweeps(saved(folder, plain(table("Current__A_,Power_uW_", X[:, :2]))), None, [], None)
    assert (found.drive_unit, found.power_unit) == ("_A", "uW")


def test_a_matrix_under_pandas_own_headings(folder):
    for program in ("pandas", "pandas, print", "pandas, saved twice"):
        assert np.array_equal(read_matrix(saved(folder, SAVED_BY[program](table("0,1,2,3", X)))), X)


@pytest.mark.parametrize("kind", CASES)
def test_a_stray_quote_hides_no_row(folder, kind):
    read, rows, expected = CASES[kind]
    for row in (1, -1):
        lines = plain(rows).splitlines()
        lines[row] = '"' + lines[row]
        np.testing.assert_allclose(read(saved(folder, "\n".join(lines))), expected)
