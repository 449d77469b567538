"""Find a universal *core* among a mesh's nodes: a rectangular or triangular grid, or a fractal."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from itertools import product
from typing import NamedTuple

import numpy as np

from meshdsl.base.arrays import Complexes, Flags, Indices, inverse_permutation, is_permutation
from meshdsl.optics.jit import jit_when_busy
from meshdsl.optics.kernel import apply_nodes, read_only
from meshdsl.optics.node import inverse_nodes, node_matrices
from meshdsl.optics.settings import TWO_PI
from meshdsl.solvers import elimination, fractal


def _in_a_row(joins: Indices) -> Iterator[Indices]:
    """Orders in which the pairs that most nodes join are neighbours. Of equals, the nearer pair counts."""
    order = np.arange(len(joins))
    if 2 * joins.diagonal(1).sum() < joins.sum():  # some node joins lines that are not numbered in a row
        weights = joins * len(joins) - np.abs(order[:, None] - order)
        order = _strongest_first(weights, _strongest_first(weights, 0)[-1])  # the first walk ends at an end of the row
    if joins[order[:-1], order[1:]].all():
        yield from sorted((order, order[::-1]), key=lambda lines: lines[0])


def _strongest_first(weights: Indices, start: int) -> Indices:
    """The order in which Prim's algorithm adds the lines to the spanning tree of greatest weight."""
    order, pull, barred = [start], np.full(len(weights), -np.inf), np.zeros(len(weights))
    for _ in range(len(weights) - 1):
        barred[order[-1]] = np.inf
        pull = np.maximum(pull, weights[order[-1]])
        order.append(int((pull - barred).argmax()))
    return np.array(order)


def _by_doubling(joins: Indices) -> Iterator[Indices]:
    """The order in which each group of 1, 2, 4, … lines is followed by the group that most nodes join it to."""
    groups, joins = np.arange(len(joins))[:, None], joins.copy()
    while len(groups) > 1:
        joins[groups[:, :, None], groups[:, None, :]] = -1
        mates = joins.argmax(axis=1)[groups]
        groups = np.hstack([groups, mates])[groups.min(axis=1) < mates.min(axis=1)]
        if groups.size != len(joins) or not is_permutation(groups.ravel()):
            return
    yield groups[0]


class Pattern(NamedTuple):
    name: str
    orders: Callable[[Indices], Iterator[Indices]]  # guesses at the order of the lines, from the nodes between each two
    pairs: Callable[[int], Indices]
    decompose: Callable[[Complexes], Complexes]


PATTERNS = (
    Pattern("Clements", _in_a_row, elimination.clements_pairs, elimination.clements),
    Pattern("Reck", _in_a_row, elimination.reck_pairs, elimination.reck),
    Pattern("cosine-sine", _by_doubling, fractal.pairs, fractal.decompose),
)


@dataclass(frozen=True, eq=False)
class Core:
    """Nodes that give any unitary on some lanes, while the nodes between them are at bar."""

    pattern: Pattern
    lanes: Indices  # the lane of each of the pattern's lines
    nodes: Indices  # the node for each of its rotations
    upside_down: Indices  # the rotations whose first line is their node's bottom port
    mirrored: bool
    before: Indices  # spare nodes on its lanes that light meets before it
    after: Indices

    @property
    def outer(self) -> Indices:
        return np.concatenate([self.before, self.after])

    def blocks(self, unitary: Complexes) -> Complexes:
        """A matrix for each of `nodes`. The unitary's rows and columns are the core's lanes, in rising order."""
        lines = inverse_permutation(np.argsort(self.lanes))
        on_lines = unitary[np.ix_(lines, lines)]
        blocks = self.pattern.decompose(on_lines.T if self.mirrored else on_lines)
        blocks = blocks[::-1].transpose(0, 2, 1) if self.mirrored else blocks
        blocks[self.upside_down] = blocks[self.upside_down, ::-1, ::-1]
        return blocks


def find_core(node_lanes: Indices, lanes: Indices, among: Flags | None = None) -> Core | None:
    """A core on just these lanes: in any node order and numbering, flipped or mirrored, with any nodes to spare."""
    size, lanes = len(lanes), np.sort(lanes)
    line_of = np.full(max(node_lanes.max(initial=0), lanes[-1]) + 1, -1)
    line_of[lanes] = np.arange(size)
    ends = line_of[node_lanes]
    inside = (ends[:, 0] >= 0) & (ends[:, 1] >= 0)
    number = np.flatnonzero(inside if among is None else inside & among)
    if size < 2 or len(number) < size * (size - 1) // 2:
        return None
    ends = ends.take(number, axis=0)
    joins = np.bincount(ends[:, 0] * size + ends[:, 1], minlength=size**2).reshape(size, size)
    for pattern in PATTERNS:
        for order, mirrored in product(pattern.orders(joins + joins.T), (False, True)):
            wanted = order[pattern.pairs(size)[:: -1 if mirrored else 1]]
            found = _embed(ends, wanted, size)
            if not len(found):
                continue
            before = after = found[:0]
            if len(found) < len(ends):
                # Matching again from its far end draws the core together, so that fewer spare nodes lie within it.
                earlier = np.flatnonzero(~_beyond(ends, found, size)[1])[::-1]
                found = earlier[_embed(ends[earlier], wanted[::-1], size)][::-1]
                before, after = map(np.flatnonzero, _beyond(ends, found, size))
            upside_down = np.flatnonzero(ends[found, 0] != wanted[:, 0])
            return Core(pattern, lanes[order], number[found], upside_down, mirrored, number[before], number[after])
    return None


def _beyond(ends: Indices, chosen: Indices, size: int) -> tuple[Flags, Flags]:
    """Which nodes come before all the chosen ones on both of their lines, and which after."""
    first, last, numbers = np.full(size, len(ends)), np.full(size, -1), np.arange(len(ends))[:, None]
    np.minimum.at(first, ends[chosen].ravel(), np.repeat(chosen, 2))
    np.maximum.at(last, ends[chosen].ravel(), np.repeat(chosen, 2))
    return np.asarray(np.all(numbers < first[ends], axis=1)), np.asarray(np.all(numbers > last[ends], axis=1))


def _embed(ends: Indices, wanted: Indices, size: int) -> Indices:
    """For each wanted pair of lines, the earliest node on them that follows those taken so far. Empty if one lacks."""
    found, ahead, following = np.empty(len(wanted), np.int64), np.full(size, len(ends)), np.empty(ends.shape, np.int64)
    return found if _follow(read_only(ends), read_only(wanted), ahead, following, found) else found[:0]


@jit_when_busy(lambda ends, *_: len(ends))
def _follow(ends: Indices, wanted: Indices, ahead: Indices, following: Indices, found: Indices) -> bool:
    """`ahead` comes to hold the next node on each line, and `following` that after each node on either side."""
    none = len(ends)
    for node in range(none - 1, -1, -1):
        for side in range(2):
            following[node, side], ahead[ends[node, side]] = ahead[ends[node, side]], node
    for rotation in range(len(wanted)):
        line, other = wanted[rotation, 0], wanted[rotation, 1]
        node = ahead[line]
        while node < none and (node < ahead[other] or ends[node, 0] + ends[node, 1] != line + other):
            node = following[node, 1 if ends[node, 1] == line else 0]
        if node == none:
            return False
        found[rotation] = node
        ahead[ends[node, 0]], ahead[ends[node, 1]] = following[node, 0], following[node, 1]
    return True


def even_splits(count: int, rng: np.random.Generator) -> Complexes:
    return node_matrices(np.full(count, np.pi / 2), rng.uniform(0, TWO_PI, count))


def solve_core(node_lanes: Indices, core: Core, unitary: Complexes, outer: Complexes) -> Complexes:
    """A matrix for every node, so that the mesh gives this unitary on the core's lanes, in rising order.

    The core makes up for whatever matrices its `outer` nodes are given. Other spare nodes are left at bar.
    """
    blocks = np.empty((len(node_lanes), 2, 2), dtype=np.complex128)
    if len(core.nodes) < len(blocks):
        blocks[:] = np.eye(2)
    blocks[core.outer] = outer
    before, after = core.before, core.after[::-1]
    if len(before) or len(after):
        lines = np.searchsorted(np.sort(core.lanes), node_lanes)
        unitary = apply_nodes(lines[before], blocks[before], unitary.conj().T).conj().T
        unitary = apply_nodes(lines[after], inverse_nodes(blocks[after]), unitary)
    blocks[core.nodes] = core.blocks(unitary)
    return blocks
