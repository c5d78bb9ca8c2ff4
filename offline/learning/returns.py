"""For a recording with an input: its section states, and a simulated recording like it that has no input.

The observer takes no input, so it cannot read such a recording. The Kalman filter of the fit can.
"""

from dataclasses import replace

import numpy as np

from offline.fitting.calibration import ReturnMapSamples
from offline.fitting.filtering import forecast_with_inputs
from offline.fitting.record import Record
from offline.fitting.trial import CandidateModel
from rtencoder.common.arrays import Floats, Ints
from rtencoder.frontend.observation.equations import section_of
from rtencoder.frontend.observation.following import SectionChart
from rtencoder.frontend.observation.kalman import Model, run_free
from rtencoder.frontend.observation.playback import simulate_recording
from rtencoder.partition.fit import Fit
from rtencoder.systems.flow import Flow

_MAX_CYCLES = 4000
_MAX_RETURN_CYCLES = 4  # A forecast that has not returned to the section by then has no image.


def forced_returns(candidate: CandidateModel, record: Record, flow: Flow) -> ReturnMapSamples:
    """The recorded section states, and the image of each under the field with the inputs that were then applied."""
    run = max(record.runs, key=len)[: round(_MAX_CYCLES * candidate.cycle)]
    states = candidate.run_filter(run[None]).states[0]
    run = run[candidate.settling_samples :]
    horizon = round(_MAX_RETURN_CYCLES * candidate.cycle)
    section = section_of(flow)
    section_states, starts = _section_states(section, candidate.model, states[: -horizon - 1])
    forecasts = forecast_with_inputs(
        candidate.model, run[starts[:, None] + 1 + np.arange(horizon)], states[starts]
    ).states
    images = [_section_states(section, candidate.model, forecast)[0] for forecast in forecasts]
    images = [image[0] if len(image) else np.full(flow.size, np.nan) for image in images]
    return ReturnMapSamples(flow.wrapped(section_states), flow.wrapped(np.reshape(images, section_states.shape)))


def _section_states(section: SectionChart, model: Model, states: Floats) -> tuple[Floats, Ints]:
    """Return the section states along a run of states, by cubic interpolation, and the first sample after each."""
    charted = run_free(model._replace(lapse=0.0), np.ascontiguousarray(states), 1)[:, 0] @ section.chart.T
    levels = np.rint(charted[:, -1]) if section.driven else section.level
    charted[:, -1] -= levels
    after = 2 + np.flatnonzero((charted[1:-2, -1] < 0) & (charted[2:-1, -1] >= 0))
    around = charted[after[:, None] + np.arange(-2, 2)]
    cubics = np.linalg.inv(np.vander(np.arange(-1, 3), increasing=True)) @ around  # [crossing, power, coordinate]
    fractions = around[:, 1, -1] / (around[:, 1, -1] - around[:, 2, -1])
    for _ in range(3):  # Find the cubic's root by the chord method.
        crossings = np.einsum("np,npj->nj", np.vander(fractions, 4, increasing=True), cubics)
        fractions = np.clip(fractions - crossings[:, -1] / (around[:, 2, -1] - around[:, 1, -1]), 0, 1)
    signs = (-1.0) ** np.asarray(levels)[after, None] if section.half_turn else 1.0
    return signs * crossings[:, :-1], after


def simulated_free_record(record: Record, flow: Flow, fit: Fit, section_states: Floats) -> Record:
    """Simulate what the recorder would have shown of a free run through these section states."""
    decimated_fit = replace(fit, lapse=fit.lapse * fit.stride, stride=1)
    samples = np.concatenate([part for part, _ in simulate_recording(flow, decimated_fit, [section_states])])
    samples += [channel.noise for channel in fit.channels] * np.random.default_rng(0).standard_normal(samples.shape)
    return Record(samples, record.noise, record.stride, np.array([0, len(samples)]))
