"""Several servers share the streams of one endpoint: python share_streams.py IN OUT SERVER_IN,SERVER_OUT ...

Senders push to IN and a consumer pulls from OUT, just as with one server. A stream always goes to the same
server, which keeps its order and its checks. A plain PUSH would deal its batches out to all of them.
"""

import sys
import threading
import zlib

import msgpack
import zmq

context = zmq.Context()
front, back, results = context.socket(zmq.PULL), context.socket(zmq.PUSH), context.socket(zmq.PULL)
front.bind(sys.argv[1])
back.bind(sys.argv[2])
servers = []
for pair in sys.argv[3:]:
    server_in, server_out = pair.split(",")
    servers.append(context.socket(zmq.PUSH))
    servers[-1].connect(server_in)
    results.connect(server_out)

threading.Thread(target=zmq.proxy, args=(results, back), daemon=True).start()
while True:
    frames = front.recv_multipart()
    try:
        stream = msgpack.unpackb(frames[0]).get("stream", "").encode()
    except (ValueError, AttributeError):
        stream = b""  # let a server say what is wrong with it
    servers[zlib.crc32(stream) % len(servers)].send_multipart(frames)
