"""Where the grammar and the library are."""

from functools import cache
from pathlib import Path

_PACKAGE = Path(__file__).resolve().parent.parent
# A wheel carries both folders inside the package; a checkout keeps them beside it.
_ROOT = _PACKAGE if (_PACKAGE / "grammar").is_dir() else _PACKAGE.parent

GRAMMAR = _ROOT / "grammar" / "mesh.lark"
CACHE = _PACKAGE / "language" / "__pycache__"


@cache
def library_meshes() -> dict[str, Path]:
    return _by_name(_ROOT / "architectures")


@cache
def library_cells() -> dict[str, Path]:
    return _by_name(_ROOT / "architectures" / "cells")


def library(kind: str) -> dict[str, Path]:
    """`kind` is "mesh" or "cell"."""
    return library_meshes() if kind == "mesh" else library_cells()


def _by_name(folder: Path) -> dict[str, Path]:
    return {file.stem: file for file in sorted(folder.glob("*.mesh"))}


def summary(file: Path) -> str:
    """A library file's first line, which is a comment that says what it holds."""
    return file.read_text(encoding="utf-8").partition("\n")[0].removeprefix("# ")
