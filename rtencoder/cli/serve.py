"""`serve` and `keygen`."""

import ctypes
import gc
import os
import signal
import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext, suppress
from pathlib import Path
from typing import Any

import click

from rtencoder.cli import options
from rtencoder.cli.options import FILE, examples, load_and_warn, partition_argument, say
from rtencoder.common.cores import CORES
from rtencoder.wire import defaults
from rtencoder.wire.protocol import MAX_FRAME

_M_TRIM_THRESHOLD, _M_MMAP_THRESHOLD = -1, -3
_ROOMY = 4  # cores: for the pipeline, a client, and ZeroMQ's thread in each
_LAST_RESORT = 1.5  # seconds after a signal, so that the exit comes within 2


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
@click.option(
    "--cut-off",
    type=click.IntRange(MAX_FRAME >> 20, 2047),
    default=defaults.CUT_OFF,
    metavar="MIB",
    help="Disconnect the sender of a longer frame, before it is read.",
)
@click.option("--spin", is_flag=True, help="Poll without sleeping: lower latency where a core is free for it.")
@click.option("--key", type=FILE, help="Use CURVE, with this .key_secret file.")
@click.option("--allow", type=FILE, multiple=True, help="A client's .key file, or a folder of them.")
@click.option("--raw", is_flag=True, help="Speak to GNU Radio's ZeroMQ blocks: raw items in, a byte a symbol out.")
@click.option(
    "--raw-output", type=click.Choice(["symbols", "flags", "both"]), default="symbols", help="The bytes for each point."
)
@click.option("--raw-type", metavar="TYPE", help="With --raw: the items' type.  [default: complex64 or float32]")
@click.option("--subscribe", is_flag=True, help="Make the in socket SUB, for a PUB sink. That drops rather than waits.")
@click.option("--pass-tags", is_flag=True, help="With --raw: the source that reads the out socket has pass_tags on.")
@options.waveform_options
@options.system_option
def serve(
    path: Path, horizon: int | None, raw: bool, raw_type: str | None, raw_output: str, pass_tags: bool, **settings: Any
) -> None:
    """Encode points, or a signal's samples, as they arrive on a socket."""
    if settings["allow"] and not settings["key"]:
        raise click.UsageError("--allow needs --key.")
    if (pass_tags or raw_type or raw_output != "symbols") and not raw:
        raise click.UsageError("--raw-type, --raw-output and --pass-tags need --raw.")
    with nullcontext() if settings["waveform"] else _without_scipy():  # a detector learns from steered runs
        from rtencoder.server.gnu_radio import Raw, RawService
        from rtencoder.server.pipeline import Server
        from rtencoder.server.service import Service
        from rtencoder.server.sockets import Settings, Sockets
        from rtencoder.server.warming import warming

        partition = load_and_warn(path)
        fields = ("symbols", "flags") if raw_output == "both" else (raw_output,)
        with warming(partition, not raw, say):
            if settings["waveform"]:
                say("learning the signal's waveforms ...")
            given = {name: settings.pop(name) for name in ("waveform", "signal", "system")}
            # A recording's filters are run by the compiled loop itself, and points need no front end.
            needs_reader = given["waveform"] or given["signal"] or partition.fit
            reader = options.reader_for(partition, given, horizon) if needs_reader else None
            service = (
                RawService(partition, horizon, reader, Raw(raw_type, fields, pass_tags), say)
                if raw
                else Service(partition, horizon, reader)
            )
        sockets = Sockets(Settings(**settings), say)
        server = Server(service, sockets, settings["spin"])

    def abandon() -> None:
        say(f"{service.stats.summary()}; a batch that was taking long was given up, with all that waited behind it")
        os._exit(0)

    deadline = threading.Timer(_LAST_RESORT, abandon)
    deadline.daemon = True

    def stop(*_: object) -> None:
        server.stop()
        with suppress(RuntimeError):  # a second signal
            deadline.start()

    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, stop)
    for endpoint in sockets.exposed:
        say(f"warning: {endpoint} is open to other machines, unencrypted and to anyone; use CURVE (--key, --allow)")
    if settings["spin"]:
        crowded = f"; with {CORES} core(s), it competes with ZeroMQ's thread and any client here" * (CORES < _ROOMY)
        say(f"note: on some machines --spin is slower than sleeping{crowded}. `rtencoder bench` measures both")
    _tune_malloc()
    gc.freeze()  # a full collection over Numba's objects would stall a batch for tens of milliseconds
    say("ready " + " ".join(f"{role}={endpoint}" for role, endpoint in sockets.endpoints.items()))
    try:
        flushed = server.run()
    finally:
        deadline.cancel()
    parts = [service.stats.summary()]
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


def _tune_malloc() -> None:
    """Have glibc reuse the memory of ordinary frames, and give back that of huge ones at once."""
    if sys.platform == "linux" and (mallopt := getattr(ctypes.CDLL(None), "mallopt", None)):
        mallopt(_M_MMAP_THRESHOLD, 4 << 20)
        mallopt(_M_TRIM_THRESHOLD, 32 << 20)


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
