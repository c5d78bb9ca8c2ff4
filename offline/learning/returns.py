"""The section states of a record that has an input, and a record like it that has none.

The observer knows of no input, so it cannot read such a record. The fit's own filter can.
"""

from dataclasses import replace

import numpy as np

from offline.fitting.calibration import Returns
from offline.fitting.filtering import forced
from offline.fitting.record import Record
from offline.fitting.trial import Trial
from rtencoder.common.arrays import Floats, Ints
from rtencoder.frontend.observation.equations import section_of
from rtencoder.frontend.observation.following import SectionChart
from rtencoder.frontend.observation.kalman import Model, run_free
from rtencoder.frontend.observation.playback import played
from rtencoder.partition.fit import Fit
from rtencoder.systems.flow import Flow

_MOST_CYCLES = 4000
_PATIENCE = 4  # cycles within which a forecast must return to the section


def forced_returns(trial: Trial, record: Record, flow: Flow) -> Returns:
    """Each image is where the field leads from a section state, with the inputs that the oscillator then had."""
    run = max(record.runs, key=len)[: round(_MOST_CYCLES * trial.cycle)]
    states, run, ahead = trial.follow(run[None]).states[0], run[trial.settling :], round(_PATIENCE * trial.cycle)
    section = section_of(flow)
    found, starts = _section_states(section, trial.model, states[: -ahead - 1])
    forecasts = forced(trial.model, run[starts[:, None] + 1 + np.arange(ahead)], states[starts]).states
    images = [_section_states(section, trial.model, forecast)[0] for forecast in forecasts]
    images = [image[0] if len(image) else np.full(flow.size, np.nan) for image in images]
    return Returns(flow.wrapped(found), flow.wrapped(np.reshape(images, found.shape)))


def _section_states(section: SectionChart, model: Model, states: Floats) -> tuple[Floats, Ints]:
    """Those of a run of the filter's states, by cubic interpolation; and the first sample after each."""
    charted = run_free(model._replace(lapse=0.0), np.ascontiguousarray(states), 1)[:, 0] @ section.chart.T
    levels = np.rint(charted[:, -1]) if section.driven else section.level
    charted[:, -1] -= levels
    after = 2 + np.flatnonzero((charted[1:-2, -1] < 0) & (charted[2:-1, -1] >= 0))
    around = charted[after[:, None] + np.arange(-2, 2)]
    cubics = np.linalg.inv(np.vander(np.arange(-1, 3), increasing=True)) @ around  # [crossing, power, coordinate]
    shares = around[:, 1, -1] / (around[:, 1, -1] - around[:, 2, -1])
    for _ in range(3):
        found = np.einsum("np,npj->nj", np.vander(shares, 4, increasing=True), cubics)
        shares = np.clip(shares - found[:, -1] / (around[:, 2, -1] - around[:, 1, -1]), 0, 1)
    signs = (-1.0) ** np.asarray(levels)[after, None] if section.half_turn else 1.0
    return signs * found[:, :-1], after


def quiet_record(record: Record, flow: Flow, fit: Fit, section_states: Floats) -> Record:
    """What the recorder would have shown of a free run through these section states."""
    means = replace(fit, lapse=fit.lapse * fit.stride, stride=1)
    samples = np.concatenate([part for part, _ in played(flow, means, [section_states])])
    samples += [channel.noise for channel in fit.channels] * np.random.default_rng(0).standard_normal(samples.shape)
    return Record(samples, record.noise, record.stride, np.array([0, len(samples)]))
