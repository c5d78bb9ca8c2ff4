"""A GNU Radio flowgraph that encodes a file of complex64 points, or of float32 samples, through the server.

    rtencoder serve partition.msgpack --raw --connect in
    /usr/bin/python3 flowgraph.py points.c64 symbols.u8

For samples, give --samples here, and --waveform to the server unless its partition was built from a recording.
"""

import argparse
import time

from gnuradio import blocks, gr, zeromq

parser = argparse.ArgumentParser()
parser.add_argument("points")
parser.add_argument("symbols")
parser.add_argument("--to", default="tcp://127.0.0.1:7450", help="bound here; the server's in socket connects to it")
parser.add_argument("--source", default="tcp://127.0.0.1:7451", help="the server's out socket")
parser.add_argument("--pass-tags", action="store_true", help="send the stream's tags too; the server skips them")
parser.add_argument("--samples", action="store_true", help="the input is float32 samples")
options = parser.parse_args()
item = gr.sizeof_float if options.samples else gr.sizeof_gr_complex

graph = gr.top_block()
tagger = blocks.stream_to_tagged_stream(item, 1, 1000, "length")
push = zeromq.push_sink(item, 1, options.to, 100, options.pass_tags)
graph.connect(blocks.file_source(item, options.points), tagger, push)
pull, sink = (
    zeromq.pull_source(gr.sizeof_char, 1, options.source, 100),
    blocks.file_sink(gr.sizeof_char, options.symbols),
)
graph.connect(pull, sink)

graph.start()
count, deadline = 0, time.monotonic() + 30
while time.monotonic() < deadline:  # raw frames cannot say that a stream has ended, so wait for a silence
    time.sleep(0.05)
    if sink.nitems_read(0) > count:
        count, deadline = sink.nitems_read(0), time.monotonic() + 3
graph.stop()
graph.wait()
sink.close()
