"""Route any permutation through a Benes or Waksman network, by the looping algorithm."""

from typing import TypeAlias

import numpy as np

from meshdsl.base.arrays import Flags, Indices

_Nodes: TypeAlias = dict[int, tuple[int, int]]  # each node's two lanes, in the order that light meets them


class _OtherWiring(Exception):
    pass


def loop(lanes: Indices, leaves_on: Indices) -> Flags | None:
    """Which nodes to cross, so that the light on each lane leaves on that one. None for another kind of network."""
    crossed = np.zeros(len(lanes), dtype=bool)
    if len(lanes) > len(leaves_on) * len(leaves_on).bit_length():
        return None
    try:
        _route(dict(enumerate(map(tuple, lanes.tolist()))), dict(enumerate(leaves_on.tolist())), crossed)
    except _OtherWiring:
        return None
    return crossed


def _route(nodes: _Nodes, leaves_on: dict[int, int], crossed: Flags) -> None:
    """The network is a row of nodes, two separate halves of the same kind, and another row. A row may have gaps."""
    if len(leaves_on) <= 2:
        if any(lane != goal for lane, goal in leaves_on.items()):
            if not nodes:
                raise _OtherWiring
            crossed[next(iter(nodes))] = True
        return
    first = _outer_row(nodes)
    last = _outer_row({node: nodes[node] for node in reversed(nodes) if node not in first})
    inner = {node: pair for node, pair in nodes.items() if node not in first and node not in last}
    from networkx.utils import UnionFind  # slow to load

    groups = UnionFind(leaves_on)
    for pair in set(inner.values()):
        groups.union(*pair)
    halves = list(groups.to_sets())
    if len(halves) != 2 or abs(len(halves[0]) - len(halves[1])) > 1:
        raise _OtherWiring
    half_of = {lane: int(lane in halves[1]) for lane in leaves_on}
    beside_in, beside_out = (
        {lane: other for pair in row.values() for lane, other in (pair, pair[::-1])} for row in (first, last)
    )
    if any(half_of[top] == half_of[bottom] for top, bottom in (first | last).values()):
        raise _OtherWiring
    takes = _choose_halves(leaves_on, half_of, beside_in, beside_out)
    inside: list[dict[int, int]] = [{}, {}]
    swapped_in, swapped_out = set(), set()
    for lane, goal in leaves_on.items():
        enters = lane if half_of[lane] == takes[lane] else beside_in[lane]
        leaves = goal if half_of[goal] == takes[lane] else beside_out[goal]
        inside[takes[lane]][enters] = leaves
        swapped_in |= {lane} - {enters}
        swapped_out |= {goal} - {leaves}
    for row, swapped in ((first, swapped_in), (last, swapped_out)):
        crossed[[node for node, (top, _) in row.items() if top in swapped]] = True
    for half, wanted in enumerate(inside):
        _route({node: pair for node, pair in inner.items() if half_of[pair[0]] == half}, wanted, crossed)


def _outer_row(nodes: _Nodes) -> _Nodes:
    """The nodes that come first on both of their lanes."""
    row, seen = {}, set[int]()
    for node, pair in nodes.items():
        if seen.isdisjoint(pair):
            row[node] = pair
        seen.update(pair)
    return row


def _choose_halves(
    leaves_on: dict[int, int], half_of: dict[int, int], beside_in: dict[int, int], beside_out: dict[int, int]
) -> dict[int, int]:
    """The half that each lane's light takes.

    Two signals that share a node must take different halves. That rule links the signals into loops, in
    which the first choice is free, and into chains, which end at a gap in a row and have no choice.
    """
    came_from = {goal: lane for lane, goal in leaves_on.items()}
    forced = [(lane, half_of[lane]) for lane in leaves_on if lane not in beside_in]
    forced += [(lane, half_of[goal]) for lane, goal in leaves_on.items() if goal not in beside_out]
    takes: dict[int, int] = {}
    for start in [*forced, *((lane, half_of[lane]) for lane in leaves_on)]:
        waiting = [start]
        while waiting:
            lane, half = waiting.pop()
            if lane not in takes:
                takes[lane] = half
                rivals = (beside_in.get(lane), came_from.get(beside_out.get(leaves_on[lane], -1)))
                waiting += [(rival, 1 - half) for rival in rivals if rival is not None]
    if any(takes[lane] != half for lane, half in forced):
        raise _OtherWiring
    return takes
