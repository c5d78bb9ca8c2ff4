"""`transmit`."""

from pathlib import Path
from typing import Any

import click

from rtencoder.cli.options import (
    POSITIVE,
    Real,
    client_options,
    end_on_sigterm,
    examples,
    partition_argument,
    say,
    system_option,
)
from rtencoder.stream import defaults


@click.command(
    epilog=examples("transmit partition.msgpack --count 100000", "transmit partition.msgpack --rate 1000 --noise 0.01")
)
@partition_argument
@click.option("--to", default=defaults.IN, metavar="ENDPOINT", help="The server's in socket.")
@click.option("--count", type=click.IntRange(0), help="Points to send.  [default: until Ctrl-C]")
@click.option("--rate", type=POSITIVE, metavar="HZ", help="Points a second.  [default: flat out]")
@click.option("--batch", type=click.IntRange(1, 1 << 20), help="Points in a batch.  [default: 1024, or 10 ms if paced]")
@click.option("--noise", type=Real(0), default=0.0, help="Gaussian noise on each coordinate, in attractor widths.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Seeds the start and the channel.")
@click.option("--stream", default="", help="The stream's name.")
@system_option
@client_options
def transmit(
    path: Path,
    count: int | None,
    rate: float | None,
    batch: int | None,
    noise: float,
    seed: int,
    system: Path | None,
    **client: Any,
) -> None:
    """Run the oscillator, and send its points to a server."""
    import numpy as np

    from rtencoder.link.channel import Channel
    from rtencoder.link.oscillator import run_free, settled
    from rtencoder.partition.file import load
    from rtencoder.stream.client import Client
    from rtencoder.stream.sending import Sent, rebatch, send_all
    from rtencoder.systems.catalogue import flow_of

    end_on_sigterm()
    partition = load(path)
    flow = flow_of(partition, system)
    chunks = run_free(flow, settled(flow, partition, np.random.default_rng(seed)), count)
    size = batch or (min(1024, max(1, int(rate / 100))) if rate else 1024)
    batches, sent = (
        Channel(noise=noise, seed=seed).carry(rebatch(chunks, size), partition.frame.width),
        Sent(),
    )
    try:
        with Client(**client) as link:
            send_all(link, batches, rate, sent)
    finally:
        if sent.count:
            say(f"sent {sent.count} points in {sent.seconds:.2f} s")
