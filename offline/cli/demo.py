"""`demo`: servers and transmitters in their own processes, and a receiver in this one."""

from __future__ import annotations

import os
import tempfile
from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING

import click

from rtencoder import __version__
from rtencoder.common.errors import RtencoderError
from rtencoder.kernels.flags import FLAG_NAMES, UNSURE
from rtencoder.server.launch import await_ready, child, local_server, starting_server
from rtencoder.wire.line import describe_line

if TYPE_CHECKING:
    from rtencoder.client.client import Client, Reply
    from rtencoder.partition.model import Partition

_TEXT = "Order out of chaos: every bit of this sentence rode on the pulses of a chaotic laser."
_WAVEFORM = "--waveform", 32, "--signal", "I"
_EBN0, _PPM = 17, 200
show = click.echo


@click.command()
def demo() -> None:
    """See the whole chain at work, on a modulated laser."""
    from rtencoder.client.client import Client

    with tempfile.TemporaryDirectory() as scratch:
        path = (_cache_folder() or Path(scratch)) / f"laser-{__version__}.msgpack"
        partition = _partition(path)
        with starting_server(path, *_WAVEFORM) as detecting:  # it learns the waveforms while another serves points
            with local_server(path) as (_, endpoints), Client(source=endpoints["out"], timeout=120) as client:
                show(f"\nA server is listening on {endpoints['in']}.")
                _run_free(path, partition, endpoints["in"], client)
            endpoints = await_ready(detecting)
            with Client(source=endpoints["out"], timeout=120) as client:
                _send_text(path, partition, endpoints["in"], client, Path(scratch))
        show(f"\nNext: rtencoder serve {path}" if path.parent != Path(scratch) else "")


def _cache_folder() -> Path | None:
    try:
        folder = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "rtencoder"
        folder.mkdir(parents=True, exist_ok=True)
    except (OSError, RuntimeError):
        return None
    return folder if os.access(folder, os.W_OK) else None


def _partition(path: Path) -> Partition:
    from rtencoder.partition.file import load, save
    from rtencoder.partition.summary import describe

    try:
        partition = load(path)
        show("The laser's partition, as built last time:")
    except RtencoderError:
        from offline.chain import build
        from offline.cli.stand_ins import compile_runtime
        from offline.progress import showing
        from rtencoder.common.cores import meanwhile
        from rtencoder.jit import is_cached
        from rtencoder.kernels import lookup

        show("Building the laser's partition from its equations. It takes about half a minute, the first time only.")
        warming = nullcontext() if is_cached(lookup.encode) is None else meanwhile(compile_runtime)
        with warming, showing() as progress:
            partition = build("laser", progress=progress)
        save(partition, path)
    show(describe(partition))
    return partition


def _run_free(path: Path, partition: Partition, endpoint: str, client: Client) -> None:
    from rtencoder.client.receiving import Reception

    show("A second process runs the laser free, and sends 1000 section points a second, one by one.\n")
    show("point  symbol  predicted next  flags")
    reception, flagged = Reception(client, partition, show), 0
    with child("transmit", path, "--to", endpoint, "--count", 3000, "--rate", 1000, "--batch", 1):
        for reply in reception.replies():
            flagged += bool(reply.flags[0])
            if reply.seq < 10 or (reply.flags[0] and flagged <= 3):
                show(_row(reply))
    show(f"(? marks an uncertain prediction)\n\n{reception.summary()}")


def _send_text(path: Path, partition: Partition, endpoint: str, client: Client, scratch: Path) -> None:
    from rtencoder.client.receiving import Reception
    from rtencoder.link.clearance import make_graph
    from rtencoder.link.code import Code
    from rtencoder.link.receiver import Receiver

    show("\nNow tiny kicks steer the laser to spell a message. Only its intensity is sent, as a photodiode sees it,")
    show(f"with noise at an Eb/N0 of {_EBN0} dB and a clock that is {_PPM} ppm off.\n")
    (scratch / "message").write_text(_TEXT, encoding="utf-8")
    reception, receiver = Reception(client, partition, show), Receiver(partition, Code(make_graph(partition)))
    channel = *_WAVEFORM, "--ebn0", _EBN0, "--clock-error", _PPM
    with child("transmit", path, "--to", endpoint, "--message", scratch / "message", *channel) as transmitter:
        receiver = reception.collect(receiver)
        report = transmitter.communicate()[1]
    data, missing = receiver.message() if receiver.header else (b"", [range(0)])
    if missing:
        raise RtencoderError(f"the message did not arrive. The transmitter said: {report}")
    show(f"    {data.decode()}\n")
    show(f"{len(data)} bytes arrived intact in {reception.tally.points} cycles; {receiver.repaired} symbols repaired")
    show(describe_line(reception.line or {}, receiver.cycles_a_bit))
    show(report.splitlines()[-1])


def _row(reply: Reply) -> str:
    ahead = " ".join(f"{entry % UNSURE}{'?' if entry >= UNSURE else ' '}" for entry in reply.ahead[0])
    flags = ", ".join(name for bit, name in enumerate(FLAG_NAMES) if reply.flags[0] >> bit & 1)
    return f"{reply.seq:>5}  {reply.symbols[0]:>6}  {ahead:<14}  {flags or '-'}"
