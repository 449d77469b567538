"""Follow a chip that has drifted since its twin was learned."""

import numpy as np

from meshdsl.twin.model import Model
from meshdsl.twin.ports import matching_gains
from meshdsl.twin.priors import drift_prior
from meshdsl.twin.refine import Refined, refine
from meshdsl.twin.samples import Samples


def follow_drift(model: Model, samples: Samples, rng: np.random.Generator) -> Refined:
    model = _with_gains_matched(model, samples)
    return refine(model, samples, drift_prior(model), rng, heaters=False)


def _with_gains_matched(model: Model, samples: Samples) -> Model:
    """Fibres coupled afresh, or another laser power, can change the gains by more than descent could follow."""
    by_input = np.eye(len(model.units))[samples.inputs]
    read = np.maximum(samples.powers - model.part.darks[:, None], 0) * samples.is_read @ by_input
    predicted = model.light(samples.inputs, samples.drives) * samples.is_read @ by_input
    outputs, inputs = matching_gains(read, predicted)
    return model.changed(
        output_gains=model.part.output_gains + np.log(outputs), input_gains=model.part.input_gains + np.log(inputs)
    )
