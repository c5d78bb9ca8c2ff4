"""`serve` and `keygen`."""

import gc
import signal
import sys
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext
from pathlib import Path
from typing import Any

import click

from rtencoder.cli import options
from rtencoder.cli.options import FILE, examples, load_and_warn, partition_argument, say
from rtencoder.wire import defaults


@click.command(
    epilog=examples(
        "serve partition.msgpack",
        "serve partition.msgpack --in ipc:///tmp/in --out ipc:///tmp/out --spin",
        "serve laser.msgpack --waveform 32 --signal I",
    )
)
@partition_argument
@click.option("--in", "input", default=defaults.IN, metavar="ENDPOINT", help="PULL socket for batches.")
@click.option("--out", "output", default=defaults.OUT, metavar="ENDPOINT", help="PUSH socket for results.")
@click.option("--control", default=defaults.CONTROL, metavar="ENDPOINT", help="ROUTER socket for requests and batches.")
@click.option("--tap", metavar="ENDPOINT", help="PUB socket that copies the out socket, and never waits.")
@click.option(
    "--connect",
    multiple=True,
    type=click.Choice(["in", "out", "control", "tap"]),
    help="Connect this socket rather than bind it.",
)
@click.option("--horizon", type=int, help="Predict fewer symbols than the partition can.")
@click.option("--queue", type=click.IntRange(1, 100_000), default=8, help="Messages queued for each peer.")
@click.option("--spin", is_flag=True, help="Poll without sleeping: lower latency, for one busy core.")
@click.option("--key", type=FILE, help="Use CURVE, with this .key_secret file.")
@click.option("--allow", type=FILE, multiple=True, help="A client's .key file, or a folder of them.")
@click.option("--raw", is_flag=True, help="Speak to GNU Radio's ZeroMQ blocks: raw items in, a byte a symbol out.")
@click.option(
    "--raw-output", type=click.Choice(["symbols", "flags", "both"]), default="symbols", help="The bytes for each point."
)
@click.option("--pass-tags", is_flag=True, help="With --raw: the source that reads the out socket has pass_tags on.")
@options.waveform_options
@options.system_option
def serve(path: Path, horizon: int | None, raw: bool, raw_output: str, pass_tags: bool, **settings: Any) -> None:
    """Encode points, or a signal's samples, as they arrive on a socket."""
    if settings["allow"] and not settings["key"]:
        raise click.UsageError("--allow needs --key.")
    if (pass_tags or raw_output != "symbols") and not raw:
        raise click.UsageError("--raw-output and --pass-tags need --raw.")
    with nullcontext() if settings["waveform"] else _without_scipy():  # a detector learns from steered runs
        from rtencoder.server.gnu_radio import RawService
        from rtencoder.server.pipeline import Server, Settings
        from rtencoder.server.service import Service

        partition = load_and_warn(path)
        fields = ("symbols", "flags") if raw_output == "both" else (raw_output,)
        cylinders = options.open_detection(partition, *map(settings.pop, ("waveform", "signal", "system")))
        service = (
            RawService(partition, horizon, fields, pass_tags, say, cylinders)
            if raw
            else Service(partition, horizon, cylinders)
        )
        server = Server(service, Settings(**settings))
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: server.stop())
    for endpoint in server.exposed:
        say(f"warning: {endpoint} is open to other machines, unencrypted and to anyone; use CURVE (--key, --allow)")
    gc.freeze()  # a full collection over Numba's objects would stall a batch for tens of milliseconds
    say("ready " + " ".join(f"{role}={endpoint}" for role, endpoint in server.endpoints.items()))
    flushed = server.run()
    stats = service.stats
    parts = [f"stopped after {stats.points} points in {stats.batches} batches, with {stats.errors.total()} errors"]
    parts.append(f"{stats.undelivered} results not delivered")
    if not flushed:
        parts.append("results still queued for a slow consumer were not delivered either")
    if server.unread:
        parts.append("batches still coming in were not read")
    say("; ".join(parts))


@click.command(epilog=examples("keygen server", "keygen clients/bench-3"))
@click.argument("name", type=FILE)
def keygen(name: Path) -> None:
    """Make a CURVE key pair.

    NAME.key may be handed out. NAME.key_secret stays with its owner.
    """
    from rtencoder.wire.keys import make_keys

    say("wrote {} and {}".format(*make_keys(name)))


@contextmanager
def _without_scipy() -> Iterator[None]:
    """Numba imports SciPy if it can, for linear algebra that no kernel uses. That would only cost time and memory."""
    modules: dict[str, Any] = sys.modules
    hidden = modules.setdefault("scipy", None) is None
    try:
        yield
    finally:
        if hidden:
            del modules["scipy"]
