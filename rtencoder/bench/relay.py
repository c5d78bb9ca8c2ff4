"""The server's yardstick: a bare PULL-to-PUSH relay. Run as `python -m rtencoder.bench.relay IN OUT`."""

import sys
from typing import Any

import zmq


def main(source: str, sink: str) -> None:
    """Pass every frame on untouched, until ended by a signal."""
    context = zmq.Context()
    pull, push = context.socket(zmq.PULL), context.socket(zmq.PUSH)
    pull.bind(source)
    push.bind(sink)
    bound = [sock.getsockopt_string(zmq.LAST_ENDPOINT) for sock in (pull, push)]
    print("ready in={} out={}".format(*bound), file=sys.stderr, flush=True)
    copy = True  # pyzmq is quickest if it copies small frames and not large ones
    while True:
        frame: Any = pull.recv(copy=copy)
        push.send(frame, copy=copy)
        copy = len(frame) < 65_536


if __name__ == "__main__":
    main(*sys.argv[1:])
