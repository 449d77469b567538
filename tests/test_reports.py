import csv
import json
import re
import xml.etree.ElementTree as ET
from dataclasses import replace

import numpy as np
import pygraphviz
import pytest
from distributed import Client, LocalCluster
from reference import EXAMPLES, LIBRARY, haar_job, random_mesh

import meshdsl
from meshdsl.report import trial, workers

QUICK = {"trials": 3, "jobs": 1}


def graph_of(mesh, **options):
    return pygraphviz.AGraph(string=meshdsl.draw(mesh, **options).dot)


@pytest.mark.parametrize("view", ["schematic", "dag"])
@pytest.mark.parametrize(
    "mesh", [*map(meshdsl.load, LIBRARY), random_mesh(7, 15, 0), meshdsl.load("rectangular", n=26)], ids=repr
)
def test_a_diagram_has_the_meshs_wiring(mesh, view):
    last, expected = [f"in{k}" for k in range(mesh.modes)], []
    for column in mesh.columns:
        last = [last[k] for k in column.permutation]
        for node in column.nodes:
            for slot in (2 * node.index, 2 * node.index + 1):
                expected.append((last[slot], f"n{node.number}"))
                last[slot] = f"n{node.number}"
    expected += [(last[slot], f"out{k}") for k, slot in enumerate(mesh.output_permutation)]
    graph = graph_of(mesh, view=view)
    assert sorted(tuple(edge) for edge in graph.edges() if edge.attr["style"] != "invis") == sorted(expected)
    places = [node.attr["pos"] for node in graph.nodes() if node.attr["pos"]]
    assert len(set(places)) == len(places)


@pytest.mark.parametrize(
    ("suffix", "start"), [("svg", b"<?xml"), ("png", b"\x89PNG"), ("pdf", b"%PDF"), ("dot", b"digraph")]
)
def test_every_format_without_a_system_graphviz(cli, folder, monkeypatch, suffix, start):
    monkeypatch.setenv("PATH", "")
    cli(f"draw benes -t random --overlay phi -o d.{suffix}")
    assert (folder / f"d.{suffix}").read_bytes().startswith(start)


def test_overlays_mark_the_right_things():
    mesh = meshdsl.load("rectangular", n=4)
    settings = meshdsl.solve(mesh, np.eye(4)[::-1])
    lit = graph_of(mesh, overlay="power", of=settings, light=0)
    assert sorted(tuple(e) for e in lit.edges() if float(e.attr["penwidth"]) > 2) == [
        ("in0", "n0"),
        ("n0", "n2"),
        ("n2", "n4"),
        ("n4", "out3"),
    ]
    splits = graph_of(mesh, overlay="theta", of=settings)
    assert splits.get_node("n3").attr["fillcolor"] == "#440154"
    step = graph_of(mesh, overlay="step", of=meshdsl.make_plan(mesh, settings), step=2)
    assert [step.get_node(f"n{k}").attr["fillcolor"] for k in (2, 3, 4, 5)] == [
        "#2b6cb0",
        "#e69f00",
        "#e69f00",
        "#ffffff",
    ]
    path = graph_of(mesh, overlay="path")
    assert sum(edge.attr["color"] == "#c1272d" for edge in path.edges()) == 3


def test_a_cycle_is_drawn_and_a_huge_mesh_gets_advice(cli, folder):
    assert "loops back" in cli("draw -o ring.dot", EXAMPLES / "ring.mesh", status=1).err
    ring = pygraphviz.AGraph("ring.dot")
    assert sum(edge.attr["color"] == "#c1272d" for edge in ring.edges()) == 2
    assert "Draw a smaller size" in cli("draw rectangular -p n=200 -o big.svg", status=1).err


def test_jupyter_displays():
    mesh, settings = haar_job("rectangular", 4)
    assert ET.fromstring(mesh._repr_svg_()).tag.endswith("svg")
    assert "c2.n0, c2.n1" in meshdsl.make_plan(mesh, settings)._repr_html_()
    assert meshdsl.load("rectangular", n=100)._repr_svg_() is None


def test_the_run_page_is_self_contained(cli, folder):
    cli("program rectangular -t haar --set dead_heaters=c2.n1.theta --report run.html", status=1)
    page = (folder / "run.html").read_text(encoding="utf-8")
    assert re.findall(r'(?:src|href)="(.{10})', page) == ["data:image"] * 5
    assert "c2.n1 (column 2): its theta heater" in page


@pytest.mark.parametrize(("n", "db", "rectangular", "triangular"), [(50, 0.2, 0.9986, 0.826), (20, 1.0, 0.977, 0.541)])
def test_equal_loss_fidelities_of_clements_et_al(n, db, rectangular, triangular):
    for name, expected in (("rectangular", rectangular), ("triangular", triangular)):
        found = np.mean([trial.lossy_fidelity(*haar_job(name, n, seed), db) for seed in range(12)])
        assert 1 - found == pytest.approx(1 - expected, rel=0.1)


def test_the_uncorrected_coupler_law():
    errors = [
        trial.uncorrected_error(*haar_job("rectangular", 32, k), 0.02, np.random.default_rng(k)) for k in range(6)
    ]
    assert np.mean(errors) == pytest.approx(0.02 * np.sqrt(2 * 31), rel=0.05)


def test_a_comparison_in_every_format(cli, folder):
    nasty = "=a&b_[x]$ 'q'"
    (folder / f"{nasty}.mesh").write_text("mesh m(n = 2) { modes n; place diagonal(n = n) }")
    outputs = " ".join(f"-o c.{suffix}" for suffix in ("html", "md", "csv", "json"))
    table = cli(f"compare rectangular butterfly --sizes 3,4 --trials 3 --jobs 1 {outputs}", f"{nasty}.mesh").out
    assert "n/a: butterfly: n must be a power of two" in table
    entries = {(entry["mesh"], entry["size"]): entry for entry in json.loads((folder / "c.json").read_text())["meshes"]}
    grid, butterfly = entries["rectangular", 4], entries["butterfly", 4]
    assert [grid[key]["value"] for key in ("nodes", "depth", "crossings", "dimension")] == [6, 4, 0, 16]
    assert grid["fit_haar"]["high"] < 1e-12 < butterfly["fit_haar"]["value"]
    assert grid["yield"] == {"value": 1, "low": pytest.approx(0.4385, abs=1e-4), "high": 1, "samples": 3}
    page = (folder / "c.html").read_text(encoding="utf-8")
    assert page.index("What differs") < page.index("<img") < page.index("Method")
    assert nasty not in page
    assert "=a&amp;b_[x]$ &#39;q&#39;" in page
    assert r"=a\&b\_\[x\]\$" in (folder / "c.md").read_text()
    assert f"'{nasty}" in {row["mesh"] for row in csv.DictReader((folder / "c.csv").read_text().splitlines())}
    assert not list(folder.glob("*.jsonl"))


def test_names_stay_text_in_dot():
    mesh, name = meshdsl.load("tree", n=2), '<b>"x"&\\N'
    renamed = replace(mesh, netlist=replace(mesh.netlist, name=name, names={0: name}))
    for view in ("schematic", "dag"):
        texts = [
            text.text
            for text in ET.fromstring(meshdsl.draw(renamed, view=view).render("svg")).iter(
                "{http://www.w3.org/2000/svg}text"
            )
        ]
        assert name in texts


@pytest.fixture(scope="module")
def alone():
    return meshdsl.compare(["triangular", "butterfly"], [4], **QUICK).to_json()


def test_local_cores_give_the_same_numbers(alone):
    assert meshdsl.compare(["triangular", "butterfly"], [4], trials=3, jobs=2).to_json() == alone
    assert meshdsl.compare(["triangular", "butterfly"], [4], seed=1, **QUICK).to_json()["meshes"] != alone["meshes"]


def test_an_interrupted_study_resumes(alone, folder, monkeypatch):
    def interrupt(done, _total):
        if done == 4:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        meshdsl.compare(["triangular", "butterfly"], [4], record="trials.jsonl", progress=interrupt, **QUICK)
    with (folder / "trials.jsonl").open("a") as record:
        record.write('\n["cut sho')
    ran = []
    monkeypatch.setattr(workers, "run_trial", lambda job: ran.append(job) or trial.run_trial(job))
    assert meshdsl.compare(["triangular", "butterfly"], [4], record="trials.jsonl", **QUICK).to_json() == alone
    assert len(ran) == 2


def test_a_dask_cluster_that_loses_a_worker_gives_the_same_numbers(alone):
    options = {"host": "127.0.0.1", "scheduler_port": 0, "dashboard_address": "127.0.0.1:0", "threads_per_worker": 1}
    with LocalCluster(n_workers=2, **options) as cluster, Client(cluster, set_as_default=False) as client:
        ended = []

        def end_a_worker(done, _total):
            if done == 1:
                ended.append(next(iter(cluster.workers.values())).process.process)
                client.sync(ended[0].kill)

        study = meshdsl.compare(
            ["triangular", "butterfly"], [4], trials=3, scheduler=cluster.scheduler_address, progress=end_a_worker
        )
        assert not ended[0].is_alive()
    assert study.to_json() == alone
