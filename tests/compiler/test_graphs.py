import networkx as nx
import numpy as np
import pytest
from support.reference import CELLS, EXAMPLES, embedded, node, random_mesh, uniform

import meshdsl
from meshdsl.compiler.stored import mesh_to_json

OWN = """
cell odd(a, b) {
    phase bottom -b; coupler pi / 5 + 1 / 100; crossing; phase top 3 * a / pi ** 2 - a; coupler; phase top 0
    phase top (1 / 10 ** 16) ** 4
}
mesh own(order = [3, 1, 2, 0]) {
    modes 4; use odd
    permute order
    column { node out[0](3, 0) }
    column { node(2, 1) }
    column { node g[1, 2](0, 3); node(1, 2) }
}
"""
TWO_NODES = [("in0", "a"), ("in1", "a"), ("a", "out0"), ("a", "b"), ("in2", "b"), ("b", "out1"), ("b", "out2")]


def refusal(make, *arguments):
    with pytest.raises(meshdsl.MeshError) as caught:
        make(*arguments)
    return str(caught.value)


def meshes():
    yield from (meshdsl.loads(OWN), meshdsl.load(EXAMPLES / "irregular.mesh"), meshdsl.loads("mesh m { modes 2 }"))
    yield from (meshdsl.load("fft").with_cell(cell) for cell in CELLS)
    yield from (random_mesh(5, 12, seed) for seed in range(5))


def test_the_round_trip_keeps_everything_even_through_a_file_and_a_shuffle(tmp_path):
    rng = np.random.default_rng(0)
    for mesh in meshes():
        graph = mesh.to_networkx()
        nx.write_graphml(graph, tmp_path / "mesh.graphml")
        shuffled = nx.MultiDiGraph(**graph.graph)
        for items, add in ((graph.nodes, shuffled.add_nodes_from), (graph.edges, shuffled.add_edges_from)):
            listed = list(items(data=True))
            add(listed[k] for k in rng.permutation(len(listed)))
        for form in (graph, shuffled, nx.read_graphml(tmp_path / "mesh.graphml")):
            assert mesh_to_json(meshdsl.from_networkx(form)) == mesh_to_json(mesh)
        assert nx.dag_longest_path_length(graph) == mesh.optical_depth + 1


def test_a_graph_with_no_attributes_and_a_list_of_pairs_give_the_dense_product():
    numbered = nx.MultiDiGraph()
    numbered.add_nodes_from(["out2", "in2", "in1", "out1"])
    numbered.add_edges_from(TWO_NODES)
    lettered = nx.DiGraph([tuple(edge) for edge in ("xa", "ya", "ap", "ab", "zb", "bq", "br")])
    pairs = [meshdsl.from_pairs(3, form) for form in ([(0, 1), (1, 2)], np.array([[0.0, 1], [1, 2]]))]
    for mesh in (meshdsl.from_networkx(numbered), meshdsl.from_networkx(lettered), *pairs):
        settings = uniform(mesh)
        first, second = map(node, settings.theta, settings.phi)
        wanted = np.exp(1j * settings.gamma)[:, None] * embedded(second, 1, 2, 3) @ embedded(first, 0, 1, 3)
        assert np.allclose(mesh.matrix(settings), wanted)


def test_an_edited_graph_is_scheduled_again_and_its_nodes_keep_their_names():
    graph = meshdsl.from_pairs(2, [(0, 1)]).to_networkx()
    graph.remove_edges_from(list(graph.out_edges(["in[0]", "in[1]"], keys=True)))
    graph.add_edges_from([("in[0]", "new"), ("in[1]", "new"), ("new", "c0.n0"), ("new", "c0.n0")])
    assert [(n.name, n.column) for n in meshdsl.from_networkx(graph).nodes] == [("new", 0), ("c0.n0", 1)]


def test_a_cycle_lists_every_hop():
    graph = nx.DiGraph([("in0", "a"), ("in1", "b"), ("a", "b"), ("a", "out0"), ("b", "out1"), ("b", "a")])
    assert refusal(meshdsl.from_networkx, graph) == (
        "light loops back through 2 nodes, so the mesh is not feedforward\n"
        "  vertex 'a'  a.top feeds b\n"
        "  vertex 'b'  b.bottom feeds a\n"
        "  hint: rewire one of these links, so that no node is fed from its own outputs"
    )


def test_every_wrong_degree_is_reported_with_its_edges():
    message = refusal(meshdsl.from_networkx, nx.MultiDiGraph([*TWO_NODES, ("in2", "a")]))
    assert message.startswith("a has 3 edges in and 2 out, but a node has 2 in and 2 out\n  vertex 'in0'  in0 feeds a")
    assert "error: in2 has 0 edges in and 2 out, but an input has 0 in and 1 out" in message


@pytest.mark.parametrize(
    ("vertices", "edges", "wanted"),
    [
        ({"a": {"column": 0}, "b": {"column": 0}}, {}, "a and b cannot be tuned in one step"),
        ({"a": {"column": 0}}, {}, "b has no 'column'"),
        ({"a": {"column": 0}, "b": {"column": "x"}}, {}, "column is 'x', which is not an integer"),
        ({"a": {"kind": "mzi"}}, {}, "there is no kind 'mzi'"),
        ({"a": {"top_waveguide": 3}}, {}, "there is no waveguide 3"),
        ({f"in{k}": {"port": k + 1} for k in range(3)}, {}, "in2 cannot be port 3"),
        ({}, {("a", "b"): {"to_port": "left"}}, "a node has no port 'left'\n  edge 'a' -> 'b'"),
        ({}, {("a", "b"): {"to_port": "top"}, ("in2", "b"): {"to_port": "top"}}, "two edges enter b.top"),
    ],
)
def test_wrong_attributes_are_named(vertices, edges, wanted):
    graph = nx.DiGraph(TWO_NODES)
    nx.set_node_attributes(graph, vertices)
    nx.set_edge_attributes(graph, edges)
    assert wanted in refusal(meshdsl.from_networkx, graph)


@pytest.mark.parametrize(
    ("make", "arguments", "wanted"),
    [
        (meshdsl.from_networkx, [nx.Graph(TWO_NODES)], "not Graph"),
        (meshdsl.from_networkx, [nx.DiGraph()], "this graph has 0 inputs"),
        (meshdsl.from_networkx, [nx.DiGraph(TWO_NODES, parameters="n=8")], "give a dictionary"),
        (
            meshdsl.from_pairs,
            [4, [(1, 2), (3, 4)]],
            "no waveguide 4\n  pairs[1]\n  hint: this mesh has waveguides 0 to 3",
        ),
        (meshdsl.from_pairs, [4, [(1, 1)]], "waveguide 1 to itself"),
        (meshdsl.from_pairs, [4, (0, 1)], "0 is not a pair"),
        (meshdsl.from_pairs, [4, [(0, 1.5)]], "1.5, which is not an integer"),
        (meshdsl.from_pairs, [4, None], "must be a list"),
        (meshdsl.from_pairs, [0, []], "cannot have 0 modes"),
    ],
)
def test_bad_arguments_are_refused(make, arguments, wanted):
    assert wanted in refusal(make, *arguments)


def test_with_cell_takes_a_name_or_text_and_leaves_the_mesh_alone():
    mesh = meshdsl.loads(OWN)
    other = mesh.with_cell("single_arm")
    assert (mesh.cell.name, other.cell.name, other.nodes) == ("odd", "single_arm", mesh.nodes)
    assert other.with_cell("odd").cell == mesh.cell
    assert mesh.with_cell("cell bare(t, p) { phase top p; coupler t }").cell.coupler_count == 1
    assert "did you mean 'single_arm'?" in refusal(mesh.with_cell, "singlearm")
    assert "defines 0 cells" in refusal(mesh.with_cell, "mesh m { modes 1 }")
