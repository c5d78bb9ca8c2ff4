"""The smallest partition and cylinders, by which the runtime's kernels can compile while a real one is being built."""

from typing import cast

import numpy as np

from rtencoder.frontend.detection.acquisition import Lock
from rtencoder.frontend.detection.cylinders import AHEAD, BEHIND, Cylinders
from rtencoder.frontend.detection.readout import Readout, learn_readout
from rtencoder.frontend.detection.resampling import make_filter
from rtencoder.frontend.detection.trellis import sent_waveforms
from rtencoder.kernels.encoder import Encoder
from rtencoder.partition.model import SUPPORT_SIDE, Frame, Orbits, Origin, Partition, Shift
from rtencoder.server import compiled_loop, libzmq
from rtencoder.server.service import Service
from rtencoder.systems.flow import Flow

_RATE = 8


def compile_runtime() -> None:
    """Compile the encoder, the detector and the server, in the order in which they will be needed."""
    partition, cylinders = _partition(), _cylinders()
    Encoder(partition)
    lock = Lock(sent_waveforms(cylinders), make_filter(1), start=0, spacing=1, gain=1, offset=0, noise=1, noise_along=1)
    lock.tracker(cylinders, 0, clocked=True).run(np.zeros(0), 0, 0)
    service = Service(partition)
    if libzmq.link():
        compiled_loop.prepare(service.ledger, service.front)


def _partition() -> Partition:
    points, symbols = np.eye(2), np.arange(2, dtype=np.uint8)
    return Partition(
        Origin("orbits", "stand-in", {}, ("x", "y")),
        Frame.around(points),
        None,
        Orbits(points, np.ones(2, dtype=np.int64)),
        symbols,
        (Shift(points, symbols, np.zeros((0, 3))),),
        np.zeros((SUPPORT_SIDE, SUPPORT_SIDE), dtype=bool),
        (),
        0.0,
    )


def _cylinders() -> Cylinders:
    waveforms = np.zeros((2, _RATE))
    return Cylinders(
        signal="x",
        flow=cast(Flow, None),  # the tracker, which alone is run, needs none
        cycle=_RATE,
        rate=_RATE,
        band=_RATE,
        clocked=True,
        mirror=None,
        symbols=np.zeros(1, dtype=np.uint8),
        points=np.zeros((1, 2)),
        rough=np.zeros(1, dtype=bool),
        shares=np.ones(1),
        before=np.zeros((1, 1), dtype=np.int64),
        branch_cost=np.zeros((1, 1)),
        durations=np.full(1, float(_RATE)),
        jitters=np.zeros(1),
        shapes=np.zeros((1, (AHEAD + BEHIND + 2) * _RATE)),
        spreads=np.zeros(1),
        readout=Readout(*(np.array([part]) for part in learn_readout(waveforms, waveforms[0], np.eye(2), _RATE))),
        hidden=np.zeros((1, 3, 0)),
    )
