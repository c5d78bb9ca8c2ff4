"""How a link fares: as a waveform, if the system has one, and as points."""

from contextlib import suppress

import numpy as np
from matplotlib.figure import Figure

from offline.plots.style import COLOURS, new_figure
from offline.plots.waveform_link import Sent, draw_waveform_link
from rtencoder.common.errors import RtencoderError
from rtencoder.frontend.detection.cylinders import Cylinders
from rtencoder.kernels.encoder import Encoder
from rtencoder.link.clearance import make_graph
from rtencoder.link.code import Code
from rtencoder.link.defaults import GUARD
from rtencoder.link.repair import Repairer
from rtencoder.link.transmitter import Transmitter
from rtencoder.partition.model import Partition, points_of
from rtencoder.systems.flow import Flow
from rtencoder.systems.signals import Signal


def link_figure(partition: Partition, flow: Flow, detected: tuple[Signal, Cylinders] | None = None) -> Figure:
    """Measured on 20 kB of random bytes, sent with the default settings."""
    rng, encoder, graph = np.random.default_rng(0), Encoder(partition), make_graph(partition)
    message, code = rng.bytes(20_000), Code(graph)
    states = np.concatenate(list(Transmitter(flow, partition, code).send(message)))
    points = points_of(states)
    sent, noises, rates = encoder.encode(points).symbols, np.arange(0.01, 0.061, 0.005), []
    for noise in noises:
        result = encoder.encode(points + noise * partition.frame.width * rng.standard_normal(points.shape))
        repairer = Repairer(partition, graph, partition.horizon)
        rates.append(
            [
                np.mean(s != sent) or np.nan
                for s in (result.symbols, np.hstack([repairer.feed(result), repairer.flush()])[0])
            ]
        )
    figure = new_figure(10, 7.6 if detected else 3.8)
    panels = figure.subplots(2 if detected else 1, 2, squeeze=False)
    errors, capacity = panels[-1]
    if detected:
        draw_waveform_link(panels[0], Sent(partition, code, message, states), *detected)
    for rate, label, marker, colour in zip(
        np.array(rates).T, ("nearest point", "repaired"), "os", COLOURS, strict=False
    ):
        errors.semilogy(noises, rate, marker=marker, color=colour, label=label)
    errors.set(xlabel="noise, widths", ylabel="symbol error rate", title="as points (no mark: no error)")
    for guard, marker, colour in zip((0, GUARD), "os", COLOURS, strict=False):
        curve = []
        with suppress(RtencoderError):  # a gap so wide that nothing is left ends the curve
            for gap in np.arange(0, 0.101, 0.01):
                curve.append((gap, make_graph(partition, float(gap), guard).capacity))
        capacity.plot(*np.array(curve).T, marker=marker, color=colour, label=f"guard {guard:g}")
    capacity.set(xlabel="gap, widths", ylabel="capacity, bits a cycle", ylim=(0, None), title="capacity")
    for axes in panels.flat:
        axes.grid(alpha=0.3)
        axes.legend()
    return figure
