"""Open a netlist's cells and arrays, down to instances joined port to port."""

import re
import warnings
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping
from functools import cache
from typing import Any, NamedTuple

from meshdsl.base.errors import MeshError, MeshWarning, suggest
from meshdsl.base.limits import NODES, require_memory
from meshdsl.formats.peers.netlists.components import End, Instance, Role, arrange_ports, is_optical, role_of
from meshdsl.formats.peers.netlists.neighbours import Straight, close_pairs

_INSTANCES = 5 * NODES  # an export takes five for each node
_MIXING = {Role.COUPLER, Role.MZI, Role.CROSSING}


class Flat(NamedTuple):
    """`is_drawn`: every instance has a place, so the netlist is of a real layout, and says what is mirrored.

    `coupling` names the cells in which two straights were read as a coupler, and `apart` those with four
    ports in which none was found.
    """

    instances: list[Instance]
    is_drawn: bool
    coupling: list[str]
    apart: list[str]


def is_netlist(content: Any) -> bool:
    """Whether this is one netlist, or a mapping of them by cell name."""
    return isinstance(content, Mapping) and any(
        isinstance(cell, Mapping) and "instances" in cell for cell in (content, *content.values())
    )


def flatten(netlist: Any) -> Flat:
    """Only instances with a waveguide at some port are kept, so pads, vias and labels fall away."""
    if not is_netlist(netlist):
        raise MeshError("this netlist has no 'instances'; give what gdsfactory's get_netlist() returns")
    cells = _Cells({"": netlist} if "instances" in netlist else netlist)
    top = cells.top()
    if (size := cells.size(top)) > _INSTANCES:
        raise MeshError(f"the netlist opens to more than the limit of {_INSTANCES:,} instances; convert a part of it")
    require_memory(1000 * size, f"a netlist of {size:,} instances", "convert a part of it")
    for name, end in cells.open(top, (), False, {}).items():
        if is_optical(end[1]) or end[0].role is Role.FIBRE:
            cells.join((Instance((name,)), ""), end)
    for instance in cells.joined:
        arrange_ports(instance)
    is_drawn = cells.instances(top).keys() <= _named(cells.netlists[top], "placements").keys()
    return Flat(list(cells.joined), is_drawn, sorted(cells.coupling), sorted(cells.apart))


class _Cells:
    def __init__(self, netlists: Mapping[str, Any]) -> None:
        self.netlists = {name: netlist for name, netlist in netlists.items() if is_netlist(netlist)}
        self.joined: dict[Instance, None] = {}
        self.instances, self._contents = cache(self._instances), cache(self._survey)
        self._drawn_couplers, self._doubt_name = cache(self._find_drawn_couplers), cache(self._warn_of_name)
        self._surveying: set[str] = set()
        self.coupling: set[str] = set()
        self.apart: set[str] = set()

    def _instances(self, cell: str) -> dict[str, tuple[str, dict[str, Any]]]:
        return {name: _component(name, item) for name, item in _named(self.netlists[cell], "instances").items()}

    def top(self) -> str:
        """The cell that no other holds. It need not be the first: gdsfactory sorts them as it writes."""
        held = {inner for cell in self.netlists for inner, _ in self.instances(cell).values() if inner != cell}
        tops = [cell for cell in self.netlists if cell not in held]
        if not tops:
            raise MeshError("every cell of this netlist lies inside another; give the netlist of the whole layout")
        if "top_level" in tops:
            return "top_level"
        if len(tops) > 1:
            message = f"no cell holds {' or '.join(tops[:5])}; the first was read, so remove it if you mean another"
            warnings.warn(message, MeshWarning, stacklevel=2)
        return tops[0]

    def size(self, cell: str) -> int:
        return self._contents(cell)[0]

    def _survey(self, cell: str) -> tuple[int, set[Role]]:
        """How many instances the cell opens to, and their roles at every depth."""
        self._surveying.add(cell)
        size, roles = 0, set[Role]()
        mentioned = {_split(end)[0] for end in self._ends(cell)}
        for name in mentioned | self.instances(cell).keys():
            component, _ = self.instances(cell).get(name) or self.instances(cell).get(_array_of(name)) or ("", {})
            if component in self._surveying and component not in ("", cell):
                raise MeshError(f"the cells '{cell}' and '{component}' each lie inside the other; correct the netlist")
            is_cell = component in self.netlists and component not in ("", cell)
            inner_size, inner_roles = self._contents(component) if is_cell else (1, set())
            size, roles = size + inner_size, roles | inner_roles | {role_of(component)}
        self._surveying.remove(cell)
        return size, roles

    def _opens(self, component: str, ports: set[str]) -> bool:
        """A coupler may be drawn as two waveguides side by side, and opening it would lose the coupling."""
        if component not in self.netlists or component.startswith("coupler_broadband"):  # its halves are not joined
            return False
        if not set(filter(is_optical, ports)) <= _named(self.netlists[component], "ports").keys():
            return False
        role = role_of(component)
        return role is Role.OTHER or bool(self._contents(component)[1] & {role, *_MIXING})

    def _find_drawn_couplers(self, cell: str) -> list[tuple[Straight, Straight]]:
        """Beside a named coupler, close straights may be just its leads, so there they are only reported."""
        pairs = list(close_pairs(self.instances(cell), _named(self.netlists[cell], "placements")))
        names = [straight.name for pair in pairs for straight in pair]
        if pairs and (self._contents(cell)[1] & _MIXING or len(set(names)) < len(names)):
            message = (
                f"the straights {names[0]} and {names[1]}{cell and f' in {cell}'} lie close enough to couple, but were "
                "read as separate waveguides; if they are a coupler, put them in a cell with 'coupler' in its name"
            )
            warnings.warn(message, MeshWarning, stacklevel=2)
            return []
        return pairs

    def _warn_of_name(self, cell: str) -> None:
        """The arms of an MZI may be a cell called mzi_arms, or dc_bias. A coupler seldom holds a heater."""
        if cell not in self.netlists or role_of(cell) not in (Role.MZI, Role.COUPLER):
            return
        used = Counter(name for name, port in set(map(_split, self._ends(cell))) if is_optical(port))
        ports = sum(map(is_optical, _named(self.netlists[cell], "ports")))
        is_two_waveguides = ports == 4 and max(used.values(), default=0) == 2 and not self._drawn_couplers(cell)
        if is_two_waveguides and (role_of(cell) is Role.MZI or Role.HEATER in self._contents(cell)[1]):
            message = (
                f"the cell {cell} is read as a {'node' if role_of(cell) is Role.MZI else 'coupler'} by its name, "
                "but holds just two waveguides; if they do not couple, rename it, for example to 'arms'"
            )
            warnings.warn(message, MeshWarning, stacklevel=2)

    def open(self, cell: str, path: tuple[str, ...], is_mirrored: bool, given: Mapping[str, Any]) -> dict[str, End]:
        """Join what is inside one use of a cell, and return where its ports lead."""
        netlist, instances = self.netlists[cell], self.instances(cell)
        placements = _named(netlist, "placements")
        used: dict[str, set[str]] = defaultdict(set)
        for name, port in map(_split, self._ends(cell)):
            used[name].add(port)
        ends: dict[tuple[str, str], End] = {}
        for lower, upper in self._drawn_couplers(cell):
            self.coupling.add(cell or "the top cell")
            coupler = Instance((*path, lower.name), "coupler", is_mirrored=is_mirrored)
            corners = (lower, lower.left), (upper, upper.left), (upper, upper.right), (lower, lower.right)
            for number, (straight, port) in enumerate(corners, 1):
                ends[straight.name, port] = coupler, f"o{number}"
                used.pop(straight.name, None)
        for name, ports in used.items():
            listed = name if name in instances else _array_of(name)
            if listed not in instances:
                raise MeshError(f"'{name},{min(ports)}' names no instance; {suggest(name, instances)}")
            component, settings = instances[listed]
            if isinstance(given.get(listed), Mapping):  # SAX lets a cell's user set what is inside it
                settings = _merged(settings, given[listed])
            mirrored = is_mirrored ^ bool((placements.get(listed) or {}).get("mirror"))
            if component != cell and self._opens(component, ports):
                inner = self.open(component, (*path, name), mirrored, settings)
                if sum(map(is_optical, inner)) == 4 and self._is_only_waveguides(component):
                    self.apart.add(component)
            elif role_of(component) is Role.FIBRE and "array" in component:
                inner = {port: (Instance((*path, name, port), component), port) for port in ports}
            else:
                instance = Instance((*path, name), component, settings, mirrored)
                inner = {port: (instance, port) for port in ports}
                self._doubt_name(component)
            ends |= {(name, port): end for port, end in inner.items()}
        for link in _links(netlist):
            first, second = (ends.get(_split(end)) for end in link)
            if first and second and (is_optical(first[1]) or is_optical(second[1])):
                self.join(first, second)
        return {name: end for name, text in _named(netlist, "ports").items() if (end := ends.get(_split(text)))}

    def _is_only_waveguides(self, cell: str) -> bool:
        inside = (inner for inner, _ in self.instances(cell).values() if inner in self.netlists and inner != cell)
        has_coupler = self._contents(cell)[1] & _MIXING or cell in self.coupling
        return not has_coupler and all(map(self._is_only_waveguides, set(inside)))

    def _ends(self, cell: str) -> Iterator[str]:
        yield from (end for link in _links(self.netlists[cell]) for end in link)
        yield from _named(self.netlists[cell], "ports").values()

    def join(self, first: End, second: End) -> None:
        for (instance, port), there in ((first, second), (second, first)):
            self.joined[instance] = None
            if (earlier := instance.links.setdefault(port, there)) != there:
                raise MeshError(
                    f"the port '{instance.name},{port}' is used twice, by {_show(earlier)} and {_show(there)}; "
                    "a waveguide leads to one place"
                )


def _show(end: End) -> str:
    return f"{end[0].name},{end[1]}" if end[0].component else f"the netlist's port {end[0].name}"


def _named(netlist: Mapping[str, Any], section: str) -> dict[str, Any]:
    """YAML reads a name such as 1 as a number."""
    entries = netlist.get(section) or {}
    if not isinstance(entries, Mapping):
        raise MeshError(f"the netlist's '{section}' must hold 'name: value' entries, not {entries!r:.40}")
    return {str(name): item for name, item in entries.items()}


def _component(name: str, item: Any) -> tuple[str, dict[str, Any]]:
    """As in SAX, an instance may be a model or a partial of one, and `info` overrides `settings`."""
    if callable(item):
        return getattr(item, "func", item).__name__, dict(getattr(item, "keywords", {}))
    record = item if isinstance(item, Mapping) else {"component": item}
    if not (isinstance(record.get("component"), str) and record["component"]):
        raise MeshError(f"the instance '{name}' has no component; write it as {name}: {{component: mzi}}")
    return record["component"], {**(record.get("settings") or {}), **(record.get("info") or {})}


def _merged(settings: Mapping[str, Any], given: Mapping[str, Any]) -> dict[str, Any]:
    nested = {key for key in given if isinstance(given[key], Mapping) and isinstance(settings.get(key), Mapping)}
    return {**settings, **given, **{key: _merged(settings[key], given[key]) for key in nested}}


def _array_of(name: str) -> str:
    return re.sub(r"<\d+\.\d+>$", "", name)


def _links(netlist: Mapping[str, Any]) -> Iterator[tuple[str, str]]:
    yield from _named(netlist, "connections").items()
    yield from ((net["p1"], net["p2"]) for net in netlist.get("nets") or [])
    yield from (link for route in _named(netlist, "routes").values() for link in _named(route, "links").items())


def _split(end: str) -> tuple[str, str]:
    if not isinstance(end, str) or "," not in end:
        raise MeshError(f"a connection or port has {end!r:.40} at one end; write each end as instance,port")
    name, _, port = end.rpartition(",")
    return name.strip(), port.strip()
