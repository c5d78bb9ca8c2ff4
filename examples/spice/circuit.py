"""chua.cir behind its converters, at the far end of the loop: python circuit.py ENDPOINT [SAMPLES.npy]

It gives each sample to `rtencoder probe` or `rtencoder drive`, and applies the current that comes back.
"""

import struct
import sys
from pathlib import Path

import numpy as np
import zmq
from bench import Bench

DT, LIMIT = 2e-5, 30e-6  # seconds and amperes


def run(respond, most):
    """The samples and the currents, until `respond` returns None."""
    return Bench((Path(__file__).parent / "chua.cir").read_text(), DT, LIMIT).run(respond, most)


def over_socket(endpoint):
    """The same, until the other end answers with nothing."""
    with zmq.Context() as context, context.socket(zmq.REQ) as loop:
        loop.linger, loop.rcvtimeo = 0, 300_000
        loop.connect(endpoint)

        def respond(volts):
            loop.send(struct.pack("<f", volts))
            answer = loop.recv()
            return struct.unpack("<f", answer)[0] if answer else None

        return run(respond, 2_000_000)


if __name__ == "__main__":
    samples, _ = over_socket(sys.argv[1])
    if len(sys.argv) > 2:
        np.save(sys.argv[2], samples)
