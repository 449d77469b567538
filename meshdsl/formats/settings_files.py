"""Settings by node name, as CSV or JSON. Users may edit both, so they carry no checksum."""

import json
import re

import numpy as np

from meshdsl.compiler.mesh import Mesh, check_mesh
from meshdsl.documents import check_version, parse_json
from meshdsl.errors import MeshError, count
from meshdsl.files import PathLike, as_path, check_suffix, read_bytes, write_text
from meshdsl.formats.tables import Row, read_table, write_table
from meshdsl.optics.cell_phases import cell_settings
from meshdsl.optics.settings import Settings, check_settings

SUFFIXES = (".csv", ".json")
_VERSION = 1
_HEADINGS = ("name", "column", "index", "theta", "phi", "gamma")


def settings_table(
    mesh: Mesh, settings: Settings, *, cell_phases: bool = False
) -> tuple[list[str], list[list[object]]]:
    """A row for each node, then one for each output. None marks a cell that does not apply."""
    headings: list[str] = list(_HEADINGS)
    by_node: list[list[object]] = [settings.theta.tolist(), settings.phi.tolist(), [None] * mesh.node_count]
    by_output: list[list[object]] = [[None] * mesh.modes] * 2 + [settings.gamma.tolist()]
    if cell_phases:
        own = cell_settings(mesh.layout, settings, mesh.cell)
        parts = {f"part{k}_{part.kind}": part for k, part in enumerate(mesh.cell.parts) if part.is_tunable}
        headings += ["cell_theta", "cell_phi", "cell_gamma", *parts]
        by_node += [own.theta.tolist(), own.phi.tolist(), by_node[2]]
        by_node += [part.angle_at(own.theta, own.phi).tolist() for part in parts.values()]
        by_output += [by_output[0], by_output[0], own.gamma.tolist()] + [by_output[0]] * len(parts)
    rows = [[node.name, node.column, node.index, *values] for node, *values in zip(mesh.nodes, *by_node, strict=True)]
    return headings, rows + [
        [f"out[{k}]", None, None, *values] for k, values in enumerate(zip(*by_output, strict=True))
    ]


def save_settings(path: PathLike, mesh: Mesh, settings: Settings, *, cell_phases: bool = False) -> None:
    """Write .csv or .json. With `cell_phases`, add the values of the cell's own controls and parts."""
    check_mesh(mesh)
    check_settings(mesh.layout, settings)
    suffix = check_suffix(path, SUFFIXES)
    headings, rows = settings_table(mesh, settings, cell_phases=cell_phases)
    if suffix == ".csv":
        write_table(path, [*headings, "version"], [[*row, _VERSION] for row in rows])
        return
    records = (json.dumps({key: v for key, v in zip(headings, row, strict=True) if v is not None}) for row in rows)
    head = f'{{\n  "format": "meshdsl-settings",\n  "version": {_VERSION},\n  "settings": [\n    '
    write_text(path, head + ",\n    ".join(records) + "\n  ]\n}\n")


def load_settings(path: PathLike, mesh: Mesh) -> Settings:
    """Read a file like those of `save_settings`. Rows may come in any order, and outputs may be left out."""
    check_mesh(mesh)
    is_json = as_path(path).suffix.lower() == ".json"
    rows = _json_rows(path) if is_json else read_table(path, ("name", "theta", "phi"))
    phases, gamma = np.full((mesh.node_count, 2), np.nan), np.full(mesh.modes, np.nan)
    seen: dict[str, str] = {}
    for row in rows:
        name = "".join(row.text("name").split())
        if row.text("version"):
            check_version(path, "settings", int(row.number("version")), _VERSION)
        if seen.setdefault(f"{name} {bool(row.text('theta'))}", row.place) != row.place:
            raise MeshError(f"{row.place}: '{name}' is set twice; keep one row for it")
        output = re.fullmatch(r"out\[(\d{1,9})\]", name)
        if output and not row.text("theta"):
            if int(output[1]) >= mesh.modes:
                raise MeshError(f"{row.place}: {mesh.title} has no {name}; check the mesh and its size")
            gamma[int(output[1])] = row.number("gamma")
            continue
        node = mesh.node(name, row.place)
        if row.text("column") and row.number("column") != node.column:
            raise MeshError(
                f"{row.place}: {name} is in column {node.column} of {mesh.title}, not {row.text('column')}; "
                "check the mesh"
            )
        phases[node.number] = row.number("theta"), row.number("phi")
    missing = [mesh.nodes[k].name for k in np.flatnonzero(np.isnan(phases[:, 0])).tolist()]
    missing += [] if np.isnan(gamma).all() else [f"out[{k}]" for k in np.flatnonzero(np.isnan(gamma))]
    if missing:
        raise MeshError(
            f"{path} lacks {count(len(missing), 'row')} that {mesh.title} needs, such as {missing[0]}; "
            "check the mesh's size, and that the file is whole"
        )
    return Settings(phases[:, 0], phases[:, 1], np.nan_to_num(gamma))


def _json_rows(path: PathLike) -> list[Row]:
    content = parse_json(read_bytes(path), str(path))
    records = content.get("settings") if isinstance(content, dict) else None
    if not isinstance(records, list) or not all(isinstance(record, dict) for record in records):
        raise MeshError(f"{path} holds no list of 'settings'; write one with: meshdsl solve ... -o settings.json")
    version = {"version": content.get("version", _VERSION)}
    return [
        Row(
            f"{path}, entry {k}",
            {key: str(value) for key, value in (record | version).items() if value is not None},
        )
        for k, record in enumerate(records)
    ]
