"""Every preset and example, over each link that it has, from no noise up to where the link fails."""

import re
from dataclasses import replace
from functools import cache
from unittest.mock import patch

import numpy as np
import pytest
from built import preset
from faults import recorder_faults

from rtencoder import Encoder, Map, RtencoderError
from rtencoder.drive.plant import exact_fit
from rtencoder.frontend.detection.detector import Detector
from rtencoder.frontend.observation.observer import Observer
from rtencoder.frontend.observation.oscillator import Oscillator
from rtencoder.frontend.observation.playback import simulate_recording
from rtencoder.frontend.points_to_samples import waveform
from rtencoder.link import repair
from rtencoder.link.budget import LinkBudget
from rtencoder.link.clearance import make_graph
from rtencoder.link.code import Code
from rtencoder.link.receiver import Receiver
from rtencoder.link.transmitter import Transmitter
from rtencoder.systems.catalogue import flow_of
from rtencoder.systems.presets import PRESETS
from rtencoder.systems.signals import mean_cycle, signal_of
from rtencoder.systems.stepper import signal_rows

NAMES, SEEDS = [*PRESETS, "jerk.py", "brusselator.py"], range(10)  # colpitts.py has only values to start a fit
MESSAGE = np.random.default_rng(0).bytes(60)
WIDTHS = 0, 0.001, 0.005, 0.01, 0.02, 0.04, 0.06, 0.1, 0.2  # of noise on points
SHARES = 0, 0.02, 0.05, 0.1, 0.2, 0.4, 0.8, 1.6, 3.2  # of a signal's standard deviation


@cache
def link_of(name):
    partition = preset(name)
    try:
        flow, code = flow_of(partition), Code(make_graph(partition))
    except RtencoderError as refusal:  # whose remedy must work
        print(f"\n{name}: {refusal}", end="")
        settings = map(float, re.search(r"--gap (\S+) --guard (\S+)", str(refusal)).groups())
        flow, code = flow_of(partition), Code(make_graph(partition, *settings))
    states = np.concatenate(list(Transmitter(flow, partition, code).send(MESSAGE)))
    return partition, flow, code, states, Encoder(partition, 0).encode(states[:, :2]).symbols


def sweep(name, label, partition, clean, scale, levels, read, detected):
    """Print how many messages come at each level of noise, until none does."""
    _, _, code, _, truth = link_of(name)
    sent, counts = truth[16:-48].tobytes(), []
    for level in levels:
        counts.append(0)
        for seed in SEEDS if level else SEEDS[:1]:
            result = read(clean + level * scale * np.random.default_rng(seed).standard_normal(clean.shape))
            receiver = Receiver(partition, code)
            receiver.feed(result, detected=detected)
            receiver.flush()
            intact = receiver.complete and receiver.message() == (MESSAGE, [])
            assert intact or sent not in result.symbols.tobytes(), f"lost at {level}, though every symbol was right"
            counts[-1] += intact * (1 if level else len(SEEDS))
        if not counts[-1]:
            break
    print(f"\n| `{name}` | {label} |", " | ".join(map(str, counts)), "|", end="")
    assert counts[0] == len(SEEDS)
    assert counts == sorted(counts, reverse=True)


@pytest.mark.parametrize("name", NAMES)
def test_points(name):
    partition, _, code, states, _ = link_of(name)
    simulated = repair._simulate(partition, code.graph, 4)  # once, and not for each receiver
    with patch.object(repair, "_simulate", lambda *_: simulated):
        sweep(name, "points", partition, states[:, :2], partition.frame.width, WIDTHS, Encoder(partition).encode, False)


def flows():
    return [name for name in NAMES if name not in PRESETS or not isinstance(PRESETS[name][0], Map)]


def signal_name(flow):
    rows = signal_rows(flow)
    return "I" if "I" in rows else next(iter(rows))


@pytest.mark.parametrize("name", flows())
def test_waveform(name):
    partition, flow, code, states, _ = link_of(name)
    signal = signal_of(flow, "I" if name == "laser" else None)
    budget, encoder = LinkBudget(signal, partition, code, 32), Encoder(partition, 0)
    budget.check()
    clean = np.concatenate([part for part, _ in waveform(signal, [states], 32, mean_cycle(flow, partition))])

    def read(samples):
        return Detector(budget.cylinders, encoder, signs=(1,)).feed(samples, True)

    sweep(name, f"waveform {signal.name}", partition, clean, clean.std(), SHARES, read, True)


def observed(name):
    """As if it had been fitted to a quiet recorder, with 64 samples a cycle."""
    partition, flow, *_ = link_of(name)
    fit = exact_fit(partition, flow, signal_name(flow), mean_cycle(flow, partition) / 64)
    fit = replace(fit, process_noise=0.002, sigmas=3.0)
    return replace(partition, fit=fit), Oscillator(Encoder(partition, 0), flow, fit)


def recorded(oscillator, states, clock=1.0):
    fit = replace(oscillator.fit, lapse=clock * oscillator.fit.lapse)
    return np.concatenate([part for part, _ in simulate_recording(oscillator.flow, fit, [states])])


@pytest.mark.parametrize("name", flows())
def test_observer(name):
    partition, oscillator = observed(name)
    clean = recorded(oscillator, link_of(name)[3])
    sweep(name, "observer", partition, clean, clean.std(), SHARES, lambda x: Observer(oscillator).feed(x, True), True)


@pytest.mark.parametrize("name", flows())
def test_another_recorder(name):
    """With no noise: the further points in 100 that a free run has flagged, with each fault of either sign."""
    (partition, oscillator), (_, flow, code, states, _) = observed(name), link_of(name)
    free, extra, lost = flow.run(states[-1:], 3100)[100:, 0], {}, []

    def heard(run, fault):
        return Observer(oscillator).feed(fault(lambda clock=1.0: recorded(oscillator, run, clock)), True)

    usual, spread = np.mean(heard(free, lambda record: record()).flags != 0), oscillator.deviations
    for kind, fault in recorder_faults(spread, oscillator.fit.cycle):
        extra[kind] = max(extra.get(kind, -100), 100 * (np.mean(heard(free, fault).flags != 0) - usual))
        receiver = Receiver(partition, code)
        receiver.feed(heard(states, fault))
        receiver.flush()
        lost += [kind] * (not receiver.complete or receiver.message() != (MESSAGE, []))
    print(
        f"\n| `{name}` | {100 * usual:.1f} |", " | ".join(f"{more:.1f}" for more in extra.values()), "|", *lost, end=""
    )
    assert not lost
    assert max(extra.values()) <= 3
