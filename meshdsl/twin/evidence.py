"""Readings split into those that a fit sees and those that judge it, and the judging."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from meshdsl.base.arrays import Floats, frozen
from meshdsl.base.errors import MeshError
from meshdsl.compiler.mesh import Mesh
from meshdsl.twin.distances import ERROR_PER_DISTANCE, Comparison, compare, noise_distance
from meshdsl.twin.findings import Finding, exchange_finding, heater_findings, misfit_finding, port_findings
from meshdsl.twin.fitting import Guess
from meshdsl.twin.model import Model
from meshdsl.twin.ports import Ports, samples_of
from meshdsl.twin.readings import Readings
from meshdsl.twin.samples import Samples
from meshdsl.twin.suspects import STANDS_OUT, misfit_by_heater
from meshdsl.twin.twin import Twin
from meshdsl.twin.uncertainty import Uncertainty

_LEAST_HELD_OUT, _KEPT_HELD_OUT = 3, 200
_STRICTER_IF_LOCAL = 5
_LATEST, _LEAST_LATEST = 8, 20  # an eighth of the readings stands for the chip as it is now
_CHANCE = 1.25  # by which the noise in so few may exceed its mean
_SETTINGS = 4  # at which the uncertainty is measured
_HIDDEN = 0.1  # E, where the amplitudes are ten times better known


@dataclass(frozen=True, eq=False)
class Evidence:
    mesh: Mesh
    phase_span: float
    readings: Readings
    ports: Ports
    units: Floats
    tolerance: float

    @cached_property
    def _all(self) -> Samples:
        return samples_of(self.readings, self.ports, self.units)

    @cached_property
    def seen(self) -> Samples:
        return self._part(held_out=False)

    @cached_property
    def held_out(self) -> Samples:
        return self._part(held_out=True)

    def _part(self, *, held_out: bool) -> Samples:
        part = self._all[(self.readings.is_held_out == held_out) & self._all.is_useful]
        if len(part) < _LEAST_HELD_OUT:
            lost = "".join(f"; {finding}" for finding in port_findings(self.mesh, self.ports))
            raise MeshError(
                f"these {len(self.readings):,} readings have too few different settings to fit a twin and test it"
                + (lost or "; take many more, each with new random drives on all heaters")
            )
        return part

    def noise(self, model: Model) -> float:
        pairs = self.readings.repeats
        return noise_distance(model, self._all, pairs[self._all.is_useful[pairs].all(axis=1)])

    def _latest_misfit(self, model: Model, noise: float) -> float:
        """A fit averages drift, so it is further from the chip at the end than over the whole run."""
        useful = np.flatnonzero(self._all.is_useful)
        return compare(model, self._all[useful[-max(len(useful) // _LATEST, _LEAST_LATEST) :]]).misfit(_CHANCE * noise)

    def judged(self, guess: Guess, uncertainty: Uncertainty, rng: np.random.Generator) -> Twin:
        mesh, model = self.mesh, guess.model
        noise, held_out = self.noise(model), compare(model, self.held_out)
        # A few held-out readings can miss a fault by luck, and no twin is better than on the readings that it saw.
        on_seen = compare(model, guess.view(self.seen)).misfit(noise)
        as_mended = max(compare(model, guess.view(self.held_out)).misfit(noise), on_seen)
        misfit = max(held_out.misfit(noise), as_mended)
        from_misfit = held_out.error_per_distance * max(misfit, self._latest_misfit(model, noise))
        by_heater = misfit_by_heater(model, self.seen, rng)
        errors = [uncertainty.errors(model, drive, mesh.block()) for drive in rng.random((_SETTINGS, len(by_heater)))]
        whole, amplitudes = np.sqrt(np.mean(np.square(errors), axis=0)).tolist()

        findings = port_findings(mesh, self.ports)
        # A misfit that sits in one place is a wrong phase or a broken part, and does more harm than its size suggests.
        is_local = by_heater.max() > 2 * STANDS_OUT and not guess.exchanges
        fits = as_mended <= self.tolerance / (_STRICTER_IF_LOCAL if is_local else 1)
        if fits:  # what a twin that does not fit says of single parts is not to be trusted
            findings += heater_findings(mesh, model)
            findings += [exchange_finding(mesh, exchange, as_mended) for exchange in guess.exchanges]
        elif on_seen < min(as_mended / 3, self.tolerance):
            reason = f"the twin fits the readings that it saw, but is off by {as_mended:.1%} on others: take more"
            findings.append(Finding("too few readings", (), reason))
        else:
            findings.append(misfit_finding(mesh, held_out, misfit, by_heater))
        if fits and amplitudes > ERROR_PER_DISTANCE * self.tolerance:
            reason = (
                f"the readings leave the twin unsure by about E = {amplitudes:.2f} at settings unlike theirs: "
                "take more, at every input and with random drives on all heaters at once"
            )
            findings.append(Finding("too few readings", (), reason))
        elif fits and whole > max(_HIDDEN, 10 * amplitudes):
            reason = (
                "some phases of this mesh change no power while one input is lit, so the twin sets the matrix's "
                "amplitudes, and not all of its phases"
            )
            findings.append(Finding("hidden phases", (), reason))
        kept = slice(None, None, 1 + (len(held_out.inputs) - 1) // _KEPT_HELD_OUT)
        return Twin(
            mesh=mesh,
            phase_span=self.phase_span,
            model=model,
            uncertainty=replace(uncertainty, misfit=from_misfit, of_amplitudes=amplitudes),
            ports=self.ports,
            tolerance=self.tolerance,
            readings=len(self.readings),
            held_out_error=float(held_out.distances.mean()),
            noise_error=noise,
            error_estimate=max(whole, from_misfit),
            faults=tuple(sorted(findings, key=lambda finding: not finding.is_fatal)),
            misfit=frozen(by_heater),
            held_out=Comparison(*(each[kept] for each in held_out)),  # type: ignore[arg-type]
        )
