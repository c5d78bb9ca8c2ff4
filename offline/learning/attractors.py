"""Choosing, among the fields that fit about as well as the learned one, those whose attractor is the recording's.

A small change of the weights can open a periodic window, or close a gap in the attractor, and one cycle's forecast does
not show that. So a field's free runs must cover the recorded states, and should have the λ₁ that is found along them.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from offline.attractor.tangents import carry_tangent
from offline.fitting.covering import attractor_mismatch, chaotic_candidates
from offline.fitting.descent import innovation_weights
from offline.fitting.search import FitResult, spaced_segments
from offline.fitting.trial import CandidateModel, as_rows
from offline.learning.training import NetworkFit
from rtencoder.common.arrays import Floats
from rtencoder.frontend.observation.kalman import run_free, states_of

# The field's free runs must pass the recorded states within this multiple of the distance that sampling explains. With
# less, a field near the best would be given up for a draw that fits worse. With more, one whose attractor is a narrow
# band would be built.
_COVERAGE_RATIO = 3.0
# The standard deviation with which a weight is drawn if the recording does not identify it. A larger change would spoil
# the fit through its second-order effect.
_MAX_WEIGHT_DEVIATION = 0.01
# A field is put first if the λ₁ of its free runs is within this fraction of the recording's. With less, the scatter of
# the two estimates would decide. With more, a field would be built that then fails the validation.
_EXPONENT_TOLERANCE = 0.08
_COMPARED_FIELDS = 12
_FREE_RUNS = 16
_FREE_RUN_CYCLES = 200  # after half as many for a transient
_RECORDED_CYCLES = 2000
_JACOBIANS_PER_CYCLE = 4
_DIFFERENCE_STEP = 1e-6  # in standard deviations of a variable


def chaotic_fields(network_fit: NetworkFit) -> Iterator[CandidateModel]:
    """Yield chaotic fields that fit about as well as the learned one, in the order in which to try to build on them."""
    fields = _covering_fields(network_fit)
    if network_fit.data.inputs is not None:  # An input changes λ₁.
        yield from fields
        return
    learned = network_fit.candidate
    run = max(network_fit.data.record.runs, key=len)[: round(_RECORDED_CYCLES * learned.cycle)]
    states = learned.run_filter(run[None]).states
    recorded_exponent = exponent_along(learned, states)
    starts = np.ascontiguousarray(states[0, :: 1 + states.shape[1] // _FREE_RUNS])
    passed_over = []
    for field in islice(fields, _COMPARED_FIELDS):
        if abs(_free_exponent(field, starts) - recorded_exponent) < _EXPONENT_TOLERANCE * recorded_exponent:
            yield field
        else:
            passed_over.append(field)
    yield from passed_over


def _covering_fields(network_fit: NetworkFit) -> Iterator[CandidateModel]:
    """Yield the learned field if its attractor covers the recording, and then chaotic draws round it."""
    unknowns, data, learned = network_fit.unknowns(), network_fit.data, network_fit.candidate
    states = learned.run_filter(spaced_segments(data.fitted, learned, 200)).states
    mismatch, sampling_distance = attractor_mismatch(learned, states)
    # An input pushes the recorded states off the attractor, so then any chaotic field will do.
    covers = bool(mismatch < (_COVERAGE_RATIO * sampling_distance if data.inputs is None else np.inf))
    if covers:
        yield learned
    segments = spaced_segments(data.fitted, learned, 1000)
    starts, weights, independent_fraction = innovation_weights(learned, segments)
    fisher = independent_fraction * unknowns.gram_matrix(unknowns.base_vector, segments, starts, weights)[1:, 1:]
    prior_weight = np.maximum(unknowns.prior_weight, np.eye(len(fisher)) / _MAX_WEIGHT_DEVIATION)
    for candidate in chaotic_candidates(FitResult(unknowns, fisher, data.fitted, data.held_out), prior_weight):
        if not (covers and np.allclose(candidate.model.values, learned.model.values, rtol=1e-9)):
            yield candidate


def _free_exponent(field: CandidateModel, starts: Floats) -> float:
    """The field's λ₁ on free runs from `starts`, in nats a sample. It is NaN if any run diverges."""
    count = round(_FREE_RUN_CYCLES * field.cycle)
    runs = states_of(field.model, run_free(field.model, starts, count + count // 2))[:, -count:]
    return exponent_along(field, runs) if np.isfinite(runs).all() else np.nan


def exponent_along(field: CandidateModel, runs: Floats) -> float:
    """The field's λ₁ along runs of states [run, sample, variable], in nats a sample."""
    model, size = field.model, runs.shape[2]
    interval = max(1, round(field.cycle / _JACOBIANS_PER_CYCLE))
    states = runs[:, ::interval].swapaxes(0, 1)
    deviations = np.sqrt(np.diagonal(model.spread))
    nudges = _DIFFERENCE_STEP * np.vstack([np.zeros(size), np.diag(deviations)])
    starts = np.ascontiguousarray(as_rows(states[:, :, None] + nudges))
    ends = states_of(model, run_free(model, starts, interval))[:, -1].reshape(*states.shape[:2], size + 1, size)
    with np.errstate(all="ignore"):
        jacobians = ((ends[:, :, 1:] - ends[:, :, :1]) / (_DIFFERENCE_STEP * deviations)).swapaxes(2, 3)
        return float(np.log(carry_tangent(np.ascontiguousarray(jacobians))[1]).mean() / interval)
