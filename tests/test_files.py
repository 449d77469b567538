"""Matrices, settings and sweeps as people save them, and the stored formats' samples."""

import io
import json

import numpy as np
import pytest
from reference import EXAMPLES, ROOT, SAVED_AS, haar, uniform
from scipy.io import savemat

import meshdsl
from meshdsl import MeshError
from meshdsl.backends.lab.bench_file import read_bench
from meshdsl.control.journal import read_journal
from meshdsl.documents import open_document
from meshdsl.files import atomic_writer
from meshdsl.formats.matrices import read_matrix
from meshdsl.formats.peers.convert import read_design

FIXTURES = ROOT / "tests" / "fixtures"
M = np.array([[0.5 + 0.25j, -0.125 - 0.75j], [0.375 - 1j, -0.5 + 0.0625j]])


def savetxt(matrix, **options):
    stream = io.StringIO()
    np.savetxt(stream, matrix, **options)
    return stream.getvalue()


TEXTS = {
    "savetxt": savetxt(M),
    "savetxt with commas and a header": savetxt(M, delimiter=",", header="target, 2 x 2"),
    "savetxt with a format": savetxt(M, fmt=["%.4f %+.4fj"] * 2),
    "print": str(M),
    "repr": repr(M),
    "tolist": str(M.tolist()),
    "MATLAB display": "U =\n\n   0.5000 + 0.2500i  -0.1250 - 0.7500i\n   0.3750 - 1.0000i  -0.5000 + 0.0625i\n\n",
    "MATLAB blocks and factor": (
        ">> U\nU =\n   1.0e-01 *\n\n  Column 1\n\n 5 + 2.5i\n 3.75 -10.0i\n\n  Column 2\n\n -1.25 - 7.5i\n -5 + "
        "0.625i\n"
    ),
    "MATLAB literal": "U = [0.5+0.25i, -0.125-0.75i; 0.375-1i, -0.5+0.0625i];",
    "writematrix": "0.5+0.25i,-0.125-0.75i\n0.375-1i,-0.5+0.0625i\n",
    "Mathematica": "{{0.5 + 0.25 I, -1.25*^-1 - 0.75*I},\n {3/8 - I, -0.5` + I/Sqrt[256]}}",
    "Mathematica CSV": '"0.5 + 0.25*I","-0.125 - 0.75*I"\n"0.375 - 1.*I","-0.5 + 0.0625*I"\n',
    "Mathematica table": "0.5 + 0.25*I\t-0.125 - 0.75*I\n0.375 - I\t-0.5 + 0.0625*I\n",
    "spreadsheet": "sep=;\nMy target;;\n;;\n0,5+0,25i;-0,125-0,75i;\n;;\n0,375-i;-0,5+0,0625i;\n",
    "quoted decimal commas": '"0,5+0,25i","-0,125-0,75i"\n"0,375-i","-0,5+0,0625i"\n',
    "labels": "Target 1\n,in 0,in 1\nout 0,0.5+0.25j,-0.125-0.75j\nout 1,0.375-1j,-0.5+0.0625j\n",
    "pandas": ",0,1\n0,(0.5+0.25j),(-0.125-0.75j)\n1,(0.375-1j),(-0.5+0.0625j)\n",
    "a factor round a literal": "U = 2*[1+0.5i, -0.25-1.5i; 0.75-2i, -1+0.125i]/sqrt(16); % mine",
    "a factor round lists": "Out[1]= -I*{{-1 + 2 I, 3 - I/2}, {4 + 3 I/2, -1/4 - 2 I}}/4",
    "a title with brackets": "Target [a.u.]\n" + savetxt(M),
    "pairs": "(0.5,0.25) (-0.125,-0.75)\n(0.375,-1) (-0.5,0.0625)\n",
}


@pytest.mark.parametrize("kind", TEXTS)
def test_matrices_in_text(folder, kind):
    for form in SAVED_AS.values():
        (folder / "m.txt").write_bytes(form(TEXTS[kind]))
        assert np.allclose(read_matrix("m.txt"), M, rtol=0, atol=1e-15)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("0 -1j\n1j 0", [[0, -1j], [1j, 0]]),
        ("0,1\n1,0", [[0, 1], [1, 0]]),
        ("1,2,3\n4,5,6", [[1, 2, 3], [4, 5, 6]]),
        ("[0.5 0.5 -0.5i 0.5]", [[0.5, 0.5, -0.5j, 0.5]]),
        (str(np.arange(30) + 0.5j), [(np.arange(30) + 0.5j).tolist()]),
        ("a,1,2\nb,3,4", [[1, 2], [3, 4]]),
        ("0,1,2\n0,0,1\n1,0,0\n0,1,0", [[0, 0, 1], [1, 0, 0], [0, 1, 0]]),
        ("0,5 -0,5\n0,5 -0,25", [[0.5, -0.5], [0.5, -0.25]]),
        ("1 −2\n3\xa04", [[1, -2], [3, 4]]),
        ("1\n-1j\n", [[1], [-1j]]),
    ],
)
def test_text_that_could_be_split_two_ways(folder, text, expected):
    (folder / "m.txt").write_text(text, encoding="utf-8")
    assert read_matrix("m.txt").tolist() == expected


def test_binary_and_json_matrices(folder):
    np.save("m.npy", M)
    np.savez("m.npz", U=M)
    savemat("m.mat", {"U": M})
    parts = {"re": M.real.tolist(), "im": M.imag.tolist()}
    forms = [parts, {"U": parts}, np.stack([M.real, M.imag], -1).tolist(), M.astype(str).tolist()]
    for k, form in enumerate(forms):
        (folder / f"{k}.json").write_text(json.dumps(form))
    for file in folder.iterdir():
        assert np.array_equal(read_matrix(file), M)


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("1,0\n0\n", "m.csv:2: this row has 1 number, but the first has 2"),
        ("1,0\n\n0,NaN\n", r"m.csv:3: entry \[1, 1\] is 'NaN'"),
        ("1,0,0\n0,,0\n0,0,1", r"m.csv:2: entry \[1, 1\] is empty"),
        ("1 0\n0 l", r"m.csv:2: entry \[1, 1\] is 'l'"),
        ("A = [1 0; 0 1]\nB = [0 1; 1 0]", r"2 variables \(A, B\); name one, as in m.csv:A"),
        ("[[1. ... 0.]\n ...\n [0. ... 1.]]", "printed in part"),
        ("__import__('os')", "no row of numbers"),
        ("np.array([[0, 1], [2, 0]]).T", "only a plain factor"),
        ("Transpose[{{0, 1}, {2, 0}}]", "only a plain factor"),
        ("[0 1; 2 0]'", "only a plain factor"),
        ("2*[0 1; 2 0]*3+1", "only a plain factor"),
        ("[[1, 2], [3, 4], [5", "never closed"),
        ("#DIV/0!,2,3\n4,5,6\n7,8,9", r"m.csv:1: entry \[0, 0\]"),
        ("NA,NA,1\n4,5,6", r"m.csv:1: entry \[0, 0\]"),
        ("0.5,abc,def\n4,5,6", r"m.csv:1: entry \[0, 1\]"),
        ("1,(0.48)\n0,1", r"entry \[0, 1\]"),
        ("", "holds no numbers"),
    ],
)
def test_bad_text_matrices(folder, text, expected):
    (folder / "m.csv").write_text(text)
    with pytest.raises(MeshError, match=expected):
        read_matrix("m.csv")


def test_several_variables_and_pickles(cli):
    savemat("m.mat", {"U": haar(3), "V": np.eye(3)})
    assert "m.mat:U" in cli("solve rectangular -p n=3 -t m.mat", status=1).err
    assert cli("solve rectangular -p n=3 -t m.mat:V --json").json["theta"] == pytest.approx([np.pi] * 3)
    np.save("objects.npy", np.array([{}, {}]))
    assert "never loaded" in cli("solve rectangular -t objects.npy", status=1).err


@pytest.mark.parametrize("suffix", ["csv", "json"])
def test_settings_go_out_and_come_back(folder, suffix):
    mesh = meshdsl.loads("mesh m { modes 3; for k in range(2) { node g[k, 0](k, k + 1) } }")
    settings, file = uniform(mesh), folder / f"s.{suffix}"
    meshdsl.save_settings(file, mesh, settings, cell_phases=True)
    texts = [file.read_text()]
    if suffix == "csv":
        head, *rows = (
            texts[0].replace('"g[0,0]"', "A").replace('"g[1,0]"', "B").replace(",", ";").replace(".", ",").splitlines()
        )
        texts.append(
            "\n".join(["My settings", head.upper(), *rows[::-1], ";;;"])
            .replace("\nA;", "\ng[0,0];")
            .replace("\nB;", "\ng[1, 0];")
        )
    for text in texts:
        for form in SAVED_AS.values():
            file.write_bytes(form(text))
            assert np.array_equal(mesh.matrix(meshdsl.load_settings(file, mesh)), mesh.matrix(settings))


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        ("c0.n0,1,2", "lacks 1 row .* such as c1.n0"),
        ("c0.n0,1,2\nc0.n0,1,2", "s.csv:3: 'c0.n0' is set twice"),
        ("c0.n0,1,2\nc1.m0,1,2", "s.csv:3: .* did you mean 'c1.n0'"),
        ("c0.n0,1,2\nc1.n0,90°,2", "s.csv:3: theta is '90°'"),
        ("c0.n0,1,5,2,5", "more cells than"),
    ],
)
def test_bad_settings(folder, rows, expected):
    (folder / "s.csv").write_text(f"name,theta,phi\n{rows}\n", encoding="utf-8")
    with pytest.raises(MeshError, match=expected):
        meshdsl.load_settings("s.csv", meshdsl.load("diagonal", n=3))


def test_settings_in_other_units(folder):
    (folder / "s.csv").write_text("name,Theta (deg),phi [pi]\nc0.n0,90,0.25\n")
    settings = meshdsl.load_settings("s.csv", meshdsl.load("tree", n=2))
    assert [*settings.theta, *settings.phi] == pytest.approx([np.pi / 2, np.pi / 4])
    (folder / "s.csv").write_text("name,theta,phi\nc0.n0,90,45\n")
    with pytest.warns(meshdsl.MeshWarning, match="degrees"):
        meshdsl.load_settings("s.csv", meshdsl.load("tree", n=2))


def test_a_settings_file_cut_anywhere_is_refused(folder):
    text = (FIXTURES / "settings-v1.csv").read_text().rstrip()
    for length in range(len(text)):
        (folder / "s.csv").write_text(text[:length])
        with pytest.raises(MeshError):
            meshdsl.load_settings("s.csv", meshdsl.load("rectangular", n=3))


def test_a_users_sweep(cli, folder):
    drive = np.linspace(0, 3, 40)
    rows = "\n".join(f"{d};{1 + np.cos(1 + 2.5 * d)}".replace(".", ",") for d in drive)
    for head in ("", "Heater 7\nDrive (mW);Power (uW)\n"):
        (folder / "sweep.csv").write_text(head + rows)
        assert cli("calibrate --sweep sweep.csv --json").json["coefficients"] == pytest.approx([1, 2.5, 0, 0], abs=1e-6)


def test_a_failed_write_keeps_the_old_file(folder):
    (folder / "kept").write_text("old")
    with pytest.raises(KeyboardInterrupt), atomic_writer("kept") as stream:
        stream.write(b"half")
        raise KeyboardInterrupt
    assert [(file.name, file.read_text()) for file in folder.iterdir()] == [("kept", "old")]


def test_samples_of_every_stored_format_still_open_and_work():
    plan, chip = meshdsl.load_plan(FIXTURES / "plan-v1.json"), meshdsl.load_chip(FIXTURES / "chip-v1.json")
    mesh, dft = plan.mesh, np.fft.fft(np.eye(3)) / np.sqrt(3)
    assert np.allclose(mesh.matrix(plan.settings), dft)
    assert chip.error(plan.settings) < 1e-3
    assert meshdsl.diagnose(plan, chip, since=chip.last_run).ok
    for suffix in ("csv", "json"):
        assert np.allclose(mesh.matrix(meshdsl.load_settings(FIXTURES / f"settings-v1.{suffix}", mesh)), dft)
    other = meshdsl.solve(mesh, haar(3))
    for kind in ("cubic", "table"):
        meshdsl.load_calibration(FIXTURES / f"calibration-{kind}-v1.json").apply(other, chip)
        assert chip.error(other) < 1e-3
    meshdsl.load_drives(FIXTURES / "drives-v1.json").apply(chip)
    assert chip.error(plan.settings) < 1e-3
    assert read_journal(FIXTURES / "journal-v1.jsonl", plan)[1] == 1
    assert len(read_bench(FIXTURES / "bench-v1.toml", mesh).pins) == 18
    assert meshdsl.load_network(FIXTURES / "model-v1.json").predict([[1, 1, 0], [1, -1, 0]]).tolist() == [0, 1]
    with open_document(FIXTURES / "generator-v1.json", "generator", 1) as generator:
        assert np.shape(generator["curves"]) == (3, 2, 4)
    assert meshdsl.load(FIXTURES / "language-v1.mesh").node_count == 9


READERS = {
    "plan-v1.json": meshdsl.load_plan,
    "chip-v1.json": meshdsl.load_chip,
    "calibration-cubic-v1.json": meshdsl.load_calibration,
    "drives-v1.json": meshdsl.load_drives,
    "model-v1.json": meshdsl.load_network,
    "settings-v1.csv": lambda file: meshdsl.load_settings(file, meshdsl.load("rectangular", n=3)),
    "settings-v1.json": lambda file: meshdsl.load_settings(file, meshdsl.load("rectangular", n=3)),
    "bench-v1.toml": read_bench,
    "language-v1.mesh": meshdsl.load,
    "chip.toml": lambda file: meshdsl.SimulatedChip(meshdsl.load("rectangular"), file),
    "layout.yml": read_design,
}


def sample(name):
    return (FIXTURES / name if "-v1" in name else EXAMPLES / name).read_text(encoding="utf-8")


@pytest.mark.parametrize("name", READERS)
def test_every_reader_takes_files_as_they_are_saved(folder, name):
    kind = type(READERS[name](FIXTURES / name if "-v1" in name else EXAMPLES / name))
    for form in SAVED_AS.values():
        (folder / name).write_bytes(form(sample(name).replace("\n  ", "\n\xa0 ")))
        assert type(READERS[name](name)) is kind


def damaged(data, rng):
    start, other = rng.integers(len(data), size=2)
    piece = [b"", data[other : other + 5], rng.bytes(1), b"1e999", b'"', b"[", b"-"][rng.integers(7)]
    return data[:start] if rng.random() < 0.1 else data[:start] + piece + data[start + rng.integers(4) :]


def refusals(file, originals, read, trials):
    """Any exception but a MeshError fails the test."""
    rng, count = np.random.default_rng(0), 0
    for trial in range(trials):
        file.write_bytes(damaged(originals[trial % len(originals)], rng))
        try:
            read(file)
        except MeshError:
            count += 1
    return count


@pytest.mark.parametrize("name", READERS)
@pytest.mark.filterwarnings("ignore::meshdsl.errors.MeshWarning")
def test_damaged_files_give_mesh_errors(folder, name):
    assert refusals(folder / name, [sample(name).encode()], READERS[name], 150) > 10


def test_damaged_matrices_give_mesh_errors(folder):
    np.save("m.npy", M)
    np.savez("m.npz", U=M)
    binaries = [(folder / name).read_bytes() for name in ("m.npy", "m.npz")]
    assert refusals(folder / "m.txt", [text.encode() for text in TEXTS.values()] + binaries, read_matrix, 2000) > 500
