"""A GNU Radio flowgraph that encodes a file of complex64 points through `rtencoder serve --raw`.

    rtencoder serve partition.msgpack --raw --connect in
    /usr/bin/python3 flowgraph.py points.c64 symbols.u8

For float32 samples and a partition built from a recording, change gr.sizeof_gr_complex to gr.sizeof_float.
"""

import argparse
import os
import time

from gnuradio import blocks, gr, zeromq

parser = argparse.ArgumentParser()
parser.add_argument("points")
parser.add_argument("symbols")
parser.add_argument("--to", default="tcp://127.0.0.1:7450", help="bound here; the server's in socket connects to it")
parser.add_argument("--source", default="tcp://127.0.0.1:7451", help="the server's out socket")
parser.add_argument("--pass-tags", action="store_true", help="send the stream's tags too; the server skips them")
options = parser.parse_args()

graph = gr.top_block()
tagger = blocks.stream_to_tagged_stream(gr.sizeof_gr_complex, 1, 1000, "length")
push = zeromq.push_sink(gr.sizeof_gr_complex, 1, options.to, 100, options.pass_tags)
graph.connect(blocks.file_source(gr.sizeof_gr_complex, options.points), tagger, push)
pull, sink = (
    zeromq.pull_source(gr.sizeof_char, 1, options.source, 100),
    blocks.file_sink(gr.sizeof_char, options.symbols),
)
graph.connect(pull, sink)

graph.start()
deadline = time.monotonic() + 30
while sink.nitems_read(0) < os.path.getsize(options.points) // 8 and time.monotonic() < deadline:
    time.sleep(0.05)
graph.stop()
graph.wait()
sink.close()
