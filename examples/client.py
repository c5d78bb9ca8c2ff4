"""A client with only pyzmq and msgpack: python client.py [CONTROL_ENDPOINT]"""

import sys

import msgpack
import zmq

socket = zmq.Context().socket(zmq.REQ)
socket.rcvtimeo, socket.linger = 5000, 0
socket.connect(sys.argv[1] if len(sys.argv) > 1 else "tcp://127.0.0.1:7452")

points = [[-3.5843, 0.8971], [-12.0, 0.927], [0.0, 0.0]]
socket.send(msgpack.packb({"v": 1, "points": points, "stream": "example", "end": True}))
result = msgpack.unpackb(socket.recv())
if "error" in result:
    sys.exit(result["message"])

horizon = result["horizon"]
for i, point in enumerate(points):
    ahead = [entry & 127 for entry in result["ahead"][i * horizon : (i + 1) * horizon]]
    print(point, "symbol", result["symbols"][i], "flags", result["flags"][i], "next", ahead)
