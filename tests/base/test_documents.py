"""Stored files whose checksum is right and whose content is not, as a script of the user's own might write them."""

import json

import pytest
from support.samples import FIXTURES

import meshdsl
from meshdsl.base.documents import save_document


@pytest.mark.parametrize("term", [["1", "x", 0], ["1", 10**9, 0], ["1", 0, 2], ["1e999", 0, None]])
def test_a_cell_with_an_impossible_angle(folder, term):
    stored = json.loads((FIXTURES / "chip-lone-v2.json").read_text())
    del stored["checksum"]
    stored["mesh"]["cells"][0]["parts"][0]["angle"] = [term]
    save_document("chip.json", "chip", 2, stored)
    with pytest.raises(meshdsl.MeshError, match="chip.json is not a valid chip file"):
        meshdsl.load_chip("chip.json")
