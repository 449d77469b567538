"""Labelled data from files, and the light that stands for it."""

import gzip
import io
import math
import zlib
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray

from meshdsl.base.arrays import Complexes, Floats, Indices
from meshdsl.base.errors import MeshError
from meshdsl.base.files import PathLike, as_path, read_bytes
from meshdsl.base.limits import DATA_FILE_BYTES, require_memory
from meshdsl.formats.array_files import binary_arrays
from meshdsl.formats.sample_tables import read_samples

_NAMES = (("x_train", "y_train"), ("features", "labels"), ("x", "y"))


@dataclass(frozen=True, eq=False)
class Samples:
    """`inputs` holds images (count, height, width) or features (count, length). Labels count from 0."""

    inputs: NDArray[Any]
    labels: Indices

    def __len__(self) -> int:
        return len(self.labels)

    def take(self, chosen: Indices) -> "Samples":
        return Samples(self.inputs[chosen], self.labels[chosen])


@dataclass(frozen=True, eq=False)
class Data:
    train: Samples
    test: Samples


def load_data(path: PathLike) -> Data:
    """Read a .npz or .mat file, a CSV file with a `label` column, or a folder with MNIST's four IDX files.

    Where the data has no test set, a fixed sixth of it is held out as one.
    """
    file = as_path(path)
    if file.is_dir() or "ubyte" in file.name:
        folder = file if file.is_dir() else file.parent
        train, test = (
            _samples(_idx(folder, part, "images"), _idx(folder, part, "labels"), str(folder))
            for part in ("train", "t10k")
        )
        return Data(train, test)
    arrays = binary_arrays(read_bytes(path), str(path))
    if arrays is None:
        whole = _samples(*read_samples(path), str(path))
    else:
        arrays = {name.lower(): value for name, value in arrays.items()}
        names = next((pair for pair in _NAMES if set(pair) <= arrays.keys()), None)
        if names is None:
            raise MeshError(
                f"{path} holds {', '.join(arrays) or 'one array'}; save x_train and y_train, or features and labels"
            )
        whole = _samples(arrays[names[0]], arrays[names[1]], str(path))
        if {"x_test", "y_test"} <= arrays.keys():
            test = _samples(arrays["x_test"], arrays["y_test"], f"{path} (test set)")
            if test.inputs.shape[1:] != whole.inputs.shape[1:]:
                raise MeshError(f"{path}: x_test and x_train hold samples of different shapes; make them alike")
            return Data(whole, test)
    return _with_test_set(whole)


def data_from_arrays(inputs: Any, labels: Any) -> Data:
    try:
        return _with_test_set(_samples(inputs, labels, "the data"))
    except ValueError:
        raise MeshError("the data: its samples differ in shape; make them alike") from None


def _with_test_set(whole: Samples) -> Data:
    return Data(*split(whole, 1 / 6, np.random.default_rng(0)))


def split(samples: Samples, fraction: float, rng: np.random.Generator) -> tuple[Samples, Samples]:
    """The rest, and a random `fraction` that is held out."""
    order, held = rng.permutation(len(samples)), max(1, round(fraction * len(samples)))
    if held >= len(samples):
        raise MeshError(f"{len(samples)} samples are too few to hold any out; give more data")
    return samples.take(order[held:]), samples.take(order[:held])


def _samples(inputs: Any, labels: Any, label: str) -> Samples:
    inputs, labels = np.asarray(inputs), np.asarray(labels)
    inputs = inputs[..., 0] if inputs.ndim == 4 and inputs.shape[3] == 1 else inputs
    if inputs.dtype.kind not in "biufc" or inputs.ndim not in (2, 3) or not inputs.size:
        raise MeshError(f"{label}: the inputs must be numbers of shape (samples, features) or (samples, height, width)")
    for index in np.argwhere(~np.isfinite(inputs))[:1]:
        raise MeshError(f"{label}: input {index.tolist()} is NaN or infinite (counting from 0); correct it")
    is_one_hot = labels.ndim == 2 and min(labels.shape) > 1
    labels = labels.argmax(axis=1) if is_one_hot else labels.ravel()
    if len(labels) != len(inputs):
        raise MeshError(f"{label} has {len(inputs):,} samples and {len(labels):,} labels; put one sample in each row")
    if labels.dtype.kind not in "biuf":
        raise MeshError(f"{label}: the labels must be whole numbers from 0; number the classes")
    for k in np.flatnonzero(~((labels >= 0) & (labels < 2**31) & (labels == np.floor(labels))))[:1]:
        raise MeshError(f"{label}: label {k} is {labels[k]:g}; number the classes with whole numbers from 0")
    return Samples(inputs, labels.astype(np.int64))


def _idx(folder: Path, part: str, kind: str) -> NDArray[np.uint8]:
    files = [file for file in sorted(folder.glob(f"{part}-{kind}*ubyte*")) if file.is_file()]
    if not files:
        raise MeshError(f"{folder} has no IDX file named {part}-{kind}-idx?-ubyte; put all four of them there")
    data = read_bytes(files[0])
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(DATA_FILE_BYTES) if data[:2] == b"\x1f\x8b" else data
        if data[:3] != b"\0\0\x08":
            raise ValueError
        shape = np.frombuffer(data, ">u4", data[3], 4).tolist()
        return np.frombuffer(data, np.uint8, offset=4 + 4 * len(shape)).reshape(shape)
    except (EOFError, IndexError, OSError, ValueError, zlib.error):
        raise MeshError(f"{files[0]} is not a whole IDX file of bytes; download it again") from None


def frequencies(shape: tuple[int, ...], modes: int) -> Floats:
    """(modes, 2): in cycles a pixel, the central square block of a shifted 2-D Fourier transform.

    Where the number of modes is no square, the block's farthest corners are left out.
    """
    side = math.isqrt(modes - 1) + 1
    if side > min(shape):
        raise MeshError(
            f"images of {shape[0]} x {shape[1]} pixels give too few features for {modes} modes; use a smaller mesh"
        )
    block = np.indices((side, side)).reshape(2, -1).T - side // 2
    return np.asarray(block[np.sort(np.argsort((block**2).sum(axis=1), kind="stable")[:modes])] / shape)


def encode(inputs: NDArray[Any], modes: int) -> Complexes:
    """(modes, samples): the light for each sample, with a mean power of 1 in each mode."""
    require_memory(32 * modes * len(inputs), f"the light of {len(inputs):,} samples", "use fewer samples or modes")
    if inputs.ndim == 3:
        pixels = np.indices(inputs.shape[1:]).reshape(2, -1)
        waves = np.exp(-2j * np.pi * frequencies(inputs.shape[1:], modes) @ pixels)
        flat = inputs.reshape(len(inputs), -1)
        light = np.concatenate([waves @ part.T for part in np.array_split(flat, len(flat) // 4096 + 1)], axis=1)
    elif inputs.shape[1] > modes:
        raise MeshError(
            f"each sample has {inputs.shape[1]} features, but the mesh has {modes} modes; use a larger mesh, "
            "or give images as (samples, height, width)"
        )
    else:
        light = np.pad(inputs.T.astype(np.complex128), ((0, modes - inputs.shape[1]), (0, 0)))
    return np.asarray(light * np.sqrt(modes) / np.maximum(np.linalg.norm(light, axis=0), 1e-150))
