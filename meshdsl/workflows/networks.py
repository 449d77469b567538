"""Whole jobs on a neural network, from data as a user has it: train, evaluate and deploy."""

import logging
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any, Literal, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from meshdsl.backends.chip_model import ChipModel, load_chip_model
from meshdsl.base.errors import MeshError, UsageError
from meshdsl.base.files import PathLike, as_path, check_writable
from meshdsl.base.progress import Progress
from meshdsl.base.verdict import Verdict
from meshdsl.compiler.mesh import Mesh, check_mesh
from meshdsl.control.execution import TOLERANCE
from meshdsl.onn import deployment, evaluation, training
from meshdsl.onn.data import Data, data_from_arrays, load_data
from meshdsl.onn.network import Network
from meshdsl.onn.training import Epoch, Recipe

DataSource: TypeAlias = PathLike | tuple[ArrayLike, ArrayLike]

_EPOCHS_LOGGED = 15
_log = logging.getLogger("meshdsl")


@dataclass(frozen=True, eq=False)
class Training(Verdict):
    """`network` is that of the epoch with the best validation accuracy."""

    network: Network
    validation_accuracy: float
    test_accuracy: float
    test_samples: int
    guessing_accuracy: float  # of always naming the commonest class
    history: list[Epoch] = field(repr=False)

    @property
    def ok(self) -> bool:
        """Whether it learned anything: it beats guessing by 3σ or, on a very small test set, halves its errors."""
        guessing = self.guessing_accuracy
        margin = min(3 * math.sqrt(guessing * (1 - guessing) / self.test_samples), (1 - guessing) / 2)
        return self.test_accuracy > guessing + margin


def train(
    mesh: Mesh,
    data: DataSource,
    *,
    layers: int = Recipe.layers,
    epochs: int = Recipe.epochs,
    batch: int = Recipe.batch,
    rate: float = Recipe.rate,
    gain: float = Recipe.gain,
    shift: float = Recipe.shift,
    seed: int = 0,
    output: PathLike | None = None,
    resume: bool = False,
    progress: Progress | None = None,
) -> Training:
    """Train a network whose layers are this mesh, on a data file or on (samples, labels).

    With `output`, the network is written there, and each epoch leaves a checkpoint beside it for `resume`.
    """
    check_mesh(mesh)
    recipe = Recipe(layers=layers, epochs=epochs, batch=batch, rate=rate, gain=gain, shift=shift, seed=seed)
    if output is not None:
        check_writable(output)
    elif resume:
        raise UsageError("resuming needs the output that the interrupted training was given")
    samples, checkpoint = _data(data), None if output is None else as_path(f"{output}.checkpoint")

    def advance(done: int, epoch: Epoch) -> None:
        if done % max(1, epochs // _EPOCHS_LOGGED) == 0:
            _log.info(f"epoch {done}: loss {epoch.loss:.4f}, validation accuracy {epoch.validation_accuracy:.2%}")
        if progress:
            progress(done, epochs)

    network, history = training.train(
        mesh, samples.train, recipe, checkpoint=checkpoint, resume=resume, progress=advance
    )
    if output is not None and checkpoint is not None:
        network.save(output)
        checkpoint.unlink(missing_ok=True)
        _log.info("wrote %s", output)
    tested = float((network.predict(samples.test.inputs) == samples.test.labels).mean())
    validated = max(epoch.validation_accuracy for epoch in history)
    guessing = float(np.bincount(samples.train.labels).max() / len(samples.train))
    return Training(network, validated, tested, len(samples.test), guessing, history)


def evaluate(
    network: Network, data: DataSource, *, sigmas: Sequence[float] = evaluation.SIGMAS, draws: int = 5, seed: int = 0
) -> evaluation.Evaluation:
    """Measure accuracy on the test set: in all, by class, and with random phase errors of each size."""
    _check_network(network)
    return evaluation.evaluate(network, _data(data).test, tuple(sorted(sigmas)), draws, seed)


def deploy(
    network: Network,
    data: DataSource,
    chip: PathLike | ChipModel = "default",
    *,
    drift: float = 0.05,
    probes: int | Literal["auto"] = "auto",
    tolerance: float = TOLERANCE,
    seed: int = 0,
    progress: Progress | None = None,
    **changes: Any,
) -> deployment.Deployment:
    """Put a network on a simulated chip, let it drift, and repair it. Other keywords change the chip file's keys."""
    _check_network(network)
    model = load_chip_model(chip, **changes)
    return deployment.deploy(
        network, _data(data).test, model, drift=drift, probes=probes, tolerance=tolerance, seed=seed, progress=progress
    )


def _check_network(network: object) -> None:
    if not isinstance(network, Network):
        raise MeshError(f"expected a network, not {type(network).__name__}; get one from load_network or train")


def _data(source: DataSource) -> Data:
    return data_from_arrays(*source) if isinstance(source, tuple) and len(source) == 2 else load_data(source)
