"""Random mesh files that use every statement together, each with a dense model of its own."""

import random
import re

import numpy as np

from support.elements import BUILT, arms, coupler, heater_values
from support.reference import embedded, node

# Keywords are good names, and the likeliest to trip a parser.
NAMES = ["as", "inputs", "outputs", "heater", "coupler", "on", "use", "top", "größe"]
CELLS = """\
cell turned(heater, as) { phase top as; coupler (pi - heater) / 2 }
cell halves(t, p) { phase bottom -p; coupler t / 4; coupler t / 4; crossing }
"""
MATRIX_OF = {name: BUILT[name] for name in ("mzi", "single_arm", "three_coupler")} | {
    "turned": lambda t, p: coupler((np.pi - t) / 2) @ arms(p),
    "halves": lambda t, p: (coupler(t / 2) @ arms(0, -p))[::-1],
}
ANGLES = {"": np.pi / 4, ", pi / 8": np.pi / 8, ", -0.3": -0.3, ", n * pi / 7": 3 * np.pi / 7, ", 2 ** -1,": 0.5}
PIECE = re.compile(r"""#.*|"[^"\n]*"|'[^'\n]*'|\d[\w.]*|\w+|\*\*|//|<<|>>|[<>=!]=|\n|\S""")


class Program:
    """Each mesh may place those before it. A step is (kind, name, waveguides, cell or angle)."""

    def __init__(self, seed):
        self.rng, self.text, self.meshes = random.Random(seed), CELLS, {}
        for modes, name in enumerate(self.rng.sample(NAMES, self.rng.randint(1, 3)), self.rng.randint(2, 3)):
            self.modes, self.steps = modes, []
            lines = self._by_wiring() if self.rng.random() < 0.3 else self._by_waveguide()
            self.inputs, self.outputs = (self._signal(word, lines) for word in ("inputs", "outputs"))
            if cell := self.rng.choice([None, None, *MATRIX_OF]):
                lines.insert(self.rng.randint(0, len(lines)), f"use {cell}")
                self.steps = [(*step[:3], step[3] or cell) if step[0] == "node" else step for step in self.steps]
            self.meshes[name] = modes, self.steps
            body = "".join(self.rng.choice(["; ", "\n", "  # {\n"]) + line for line in lines)
            self.text += f"mesh {name}(n = 3) {{ modes {modes}{body} }}\n"

    def _signal(self, word, lines):
        if self.rng.random() < 0.5:
            return list(range(self.modes))
        ports = self.rng.sample(range(self.modes), self.rng.randint(1, self.modes))
        lines.insert(self.rng.randint(0, len(lines)), f"{word} {ports}")
        return ports

    def _element(self, carried):
        kind, name = self.rng.choice(["node", "coupler", "heater"]), f"{self.rng.choice(NAMES)}[{len(self.steps)}]"
        lanes = self.rng.sample(range(self.modes), 1 if kind == "heater" else 2)
        cell = self.rng.choice([None, None, *MATRIX_OF]) if kind == "node" else None
        angle = self.rng.choice(list(ANGLES)) if kind == "coupler" else ""
        self.steps.append((kind, name, lanes, cell if kind == "node" else ANGLES[angle]))
        return f"{kind} {name}({', '.join(str(carried[k]) for k in lanes)}{angle})" + f" as {cell}" * bool(cell)

    def _permutation(self):
        order = self.rng.sample(range(self.modes), self.modes)
        self.steps.append(("permute", "", list(range(self.modes)), order))
        return order

    def _by_wiring(self):
        carried, lines = [f"in[{k}]" for k in range(self.modes)], []
        for _ in range(self.rng.randint(1, 5)):
            lines.append(self._element(carried))
            kind, name, lanes, _ = self.steps[-1]
            for lane, side in zip(lanes, ["out"] if kind == "heater" else ["top", "bottom"], strict=True):
                carried[lane] = f"{name}.{side}"
        lines += [f"out[{k}] = {carried[source]}" for k, source in enumerate(self._permutation())]
        return self.rng.sample(lines, len(lines))

    def _by_waveguide(self):
        lines, placed = [], []
        for choice in (self.rng.random() for _ in range(self.rng.randint(1, 6))):
            if choice < 0.4 and self.meshes:
                placed.append(part := self.rng.choice(list(self.meshes)))
                line = self._place(part, f"{part}[{placed.count(part) - 1}].")
            else:
                line = f"permute {self._permutation()}" if choice > 0.85 else self._element(range(self.modes))
            lines.append(self.rng.choice(["%s", "%s", "if n > 4 {} else { %s }", "for as in [n] {\n%s\n}"]) % line)
        return lines

    def _place(self, part, prefix):
        (modes, steps), is_mirrored = self.meshes[part], self.rng.random() < 0.5
        on = self.rng.sample(range(self.modes), modes)
        for kind, name, lanes, detail in steps[:: -1 if is_mirrored else 1]:
            detail = np.argsort(detail) if is_mirrored and kind == "permute" else detail
            self.steps.append((kind, prefix + name, [on[k] for k in lanes], detail))
        return f"place {'mirrored ' * is_mirrored}{part}{self.rng.choice(['', '()', '(n = n)'])} on {on}"

    def matrix(self, mesh, settings, *, physical=False):
        """With reference nodes or, if physical, with theta and phi as each cell's own controls."""
        values = dict(zip(mesh.heaters, heater_values(settings), strict=True))
        product = np.eye(self.modes, dtype=complex)
        for kind, name, lanes, detail in self.steps:
            if kind == "permute":
                product[lanes] = product[lanes][detail]
            elif kind == "heater":
                product[lanes] *= np.exp(1j * values.pop(name))
            elif kind == "coupler":
                product = embedded(coupler(detail), *lanes, self.modes) @ product
            else:
                build = MATRIX_OF[detail or "mzi"] if physical else node
                block = build(values.pop(f"{name}.theta"), values.pop(f"{name}.phi"))
                product = embedded(block, *lanes, self.modes) @ product
        assert not values
        return np.exp(1j * settings.gamma)[:, None] * product


def mistyped(text, rng):
    """With a word or two lost, doubled, exchanged or taken from elsewhere."""
    pieces = PIECE.findall(text)
    for _ in range(rng.randint(1, 2)):
        at, others = rng.randrange(len(pieces)), [*rng.choices(pieces, k=2), "0", "-1", "pi", "[]", "#\n", "𝜃"]
        pieces[at : at + rng.randint(0, 2)] = rng.sample(others, rng.randint(0, 2))
    return " ".join(pieces)
