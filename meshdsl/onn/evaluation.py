"""How well a network classifies, with exact phases and with shaken ones."""

from dataclasses import dataclass

import numpy as np

from meshdsl.base.arrays import Floats, Indices
from meshdsl.base.limits import check_number
from meshdsl.base.seeds import generator
from meshdsl.onn.data import Samples
from meshdsl.onn.network import Network

SIGMAS = (0.01, 0.02, 0.05, 0.1)


@dataclass(frozen=True, eq=False)
class Evaluation:
    confusion: Indices  # [true class, predicted class]
    sigmas: tuple[float, ...]
    shaken: Floats  # [sigma, draw]: accuracy with every theta and phi off by N(0, sigma²)

    @property
    def accuracy(self) -> float:
        return float(self.confusion.trace() / self.confusion.sum())


def evaluate(network: Network, samples: Samples, sigmas: tuple[float, ...], draws: int, seed: int) -> Evaluation:
    check_number("draws", draws, 1, 10**9, whole=True)
    for sigma in sigmas:
        check_number("a phase error", sigma, 0, 100)
    network.check_labels(samples)
    light, rng = network.light_for(samples.inputs), generator(seed, "phase error")
    confusion = np.zeros((network.classes, network.classes), dtype=np.int64)
    np.add.at(confusion, (samples.labels, network.classify(light)), 1)
    shaken = [
        [np.mean(network.with_phase_error(sigma, rng).classify(light) == samples.labels) for _ in range(draws)]
        for sigma in sigmas
    ]
    return Evaluation(confusion, sigmas, np.reshape(shaken, (len(sigmas), draws)))
