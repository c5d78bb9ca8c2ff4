"""`transmit`."""

from pathlib import Path
from typing import Any

import click

from rtencoder.cli import options
from rtencoder.cli.options import POSITIVE, Real, examples, say
from rtencoder.stream import defaults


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
@click.option("--rate", type=POSITIVE, metavar="HZ", help="Points a second.  [default: flat out]")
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
def transmit(
    path: Path,
    count: int | None,
    message: Any,
    rate: float | None,
    batch: int | None,
    dynamic_noise: float,
    gap: float,
    guard: float,
    system: Path | None,
    **rest: Any,
) -> None:
    """Run the oscillator, and send its points to a server."""
    if message and count is not None:
        raise click.UsageError("--count is for running free; a --message sets its own length.")
    if dynamic_noise and not message:
        raise click.UsageError(
            "--dynamic-noise needs --message: without steering, it may throw the oscillator off its attractor."
        )
    from rtencoder.link.channel import Channel
    from rtencoder.link.oscillator import run_free
    from rtencoder.partition.file import load
    from rtencoder.stream.client import Client
    from rtencoder.stream.sending import Sent, rebatch, send_all
    from rtencoder.systems.catalogue import flow_of

    options.end_on_sigterm()
    partition, channel = load(path), Channel(**options.taken(rest, Channel))
    flow, steered = flow_of(partition, system), None
    if message:
        from rtencoder.link.code import Code
        from rtencoder.link.graph import make_graph
        from rtencoder.link.transmitter import Transmitter

        steered = Transmitter(flow, partition, Code(make_graph(partition, gap, guard)), channel.seed, dynamic_noise)
        chunks = steered.send(message.read())
    else:
        chunks = run_free(flow, partition, channel.seed, count)
    size, sent = batch or int(max(1, min(256, (rate or 1e9) / 100))), Sent()
    try:
        with Client(**rest) as link:
            send_all(link, channel.carry(rebatch(chunks, size), partition.frame.width), rate, sent)
    finally:
        if sent.count:
            say(
                f"sent {sent.count} points in {sent.seconds:.2f} s"
                + f"; the channel dropped {sent.dropped}" * bool(sent.dropped)
            )
            if steered:
                say(steered.summary())
