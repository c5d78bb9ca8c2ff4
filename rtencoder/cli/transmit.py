"""`transmit`."""

from pathlib import Path
from typing import Any

import click

from rtencoder.cli import options
from rtencoder.cli.options import FILE, POSITIVE, Real, examples, say
from rtencoder.wire import defaults


@click.command(
    epilog=examples(
        "transmit partition.msgpack --count 100000",
        "transmit partition.msgpack --rate 1000 --noise 0.01",
        "transmit partition.msgpack --message photo.jpg --noise 0.01",
    )
)
@options.partition_argument
@click.option("--to", default=defaults.IN, metavar="ENDPOINT", help="The server's in socket.")
@click.option("--count", type=click.IntRange(0), help="Points to send, running free.  [default: until Ctrl-C]")
@click.option("--message", type=click.File("rb"), help="Steer the oscillator to carry this file; - is standard input.")
@click.option(
    "--waveform",
    type=Real(2),
    metavar="SAMPLES",
    help="Send the first coordinate itself, at this many samples a cycle.",
)
@click.option(
    "--replay", type=FILE, help="Send a recording's samples, or a file's points, in place of the oscillator's."
)
@options.reading_options
@click.option("--rate", type=POSITIVE, metavar="HZ", help="Points, or samples, a second.  [default: flat out]")
@click.option("--batch", type=click.IntRange(1, 1 << 20), help="Points in a batch.  [default: 256, or at most 10 ms]")
@click.option("--noise", type=Real(0), default=0.0, help="Gaussian noise on each coordinate, in attractor widths.")
@click.option("--dynamic-noise", type=Real(0), default=0.0, help="Noise on the steered oscillator's own state.")
@click.option("--drop", type=Real(0, 1), default=0.0, help="The chance that a batch is lost.")
@click.option("--bursts", type=Real(0, 1), default=0.0, help="The chance, at each point, of a burst of outliers.")
@click.option("--burst-length", type=click.IntRange(1, 1 << 30), default=8, help="Points in a burst.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Seeds the start and the channel.")
@click.option("--stream", default="", help="The stream's name.")
@options.link_options
@options.system_option
@options.client_options
def transmit(path: Path, rate: float | None, batch: int | None, **rest: Any) -> None:
    """Run the oscillator, and send its points to a server."""
    from rtencoder.client.client import Client
    from rtencoder.client.sending import Sent, rebatch, send_all
    from rtencoder.client.sources import Wanted, open_source
    from rtencoder.files.table import Reading
    from rtencoder.link.channel import Channel

    options.end_on_sigterm()
    rest["message"] = rest["message"] and rest["message"].read()
    channel, reading = Channel(**options.taken(rest, Channel)), Reading(**options.taken(rest, Reading))
    source = open_source(options.load_and_warn(path), Wanted(**options.taken(rest, Wanted)), reading, channel.seed, say)
    size, sent = batch or int(max(1, min(16384 if source.samples else 256, (rate or 1e9) / 100))), Sent()
    try:
        with Client(**rest) as link:
            send_all(link, channel.carry(rebatch(source.chunks, size), source.width), rate, sent, source.samples)
    finally:
        if sent.count:
            dropped = f"; the channel dropped {sent.dropped}" if sent.dropped else ""
            say(f"sent {sent.count} {'samples' if source.samples else 'points'} in {sent.seconds:.2f} s{dropped}")
            if source.report:
                say(source.report())
