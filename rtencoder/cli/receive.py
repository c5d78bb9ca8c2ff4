"""`receive`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from rtencoder.cli import options
from rtencoder.cli.options import FILE, examples, say
from rtencoder.errors import RtencoderError
from rtencoder.wire import defaults
from rtencoder.wire.line import NO_SIGNAL, describe_line

if TYPE_CHECKING:
    from rtencoder.arrays import Bytes
    from rtencoder.files.table import Reading
    from rtencoder.link.code import Code
    from rtencoder.link.receiver import Receiver
    from rtencoder.partition.model import Partition
    from rtencoder.wire.protocol import Message

_DIGITS = b"0123456789".ljust(256, b"?")
_LINE_DOUBT = "Is --signal the transmitter's? If it is, the line is too poor; a larger --guard at both ends may help."


@click.command(
    epilog=examples(
        "receive partition.msgpack",
        "receive partition.msgpack -o photo.jpg",
        "receive partition.msgpack --input signal.wav --waveform 32 -o photo.jpg",
    )
)
@options.partition_argument
@click.option("--from", "source", default=defaults.OUT, metavar="ENDPOINT", help="The server's out socket.")
@click.option("--input", "file", type=FILE, help="Read a waveform from this file, with no server; - is standard input.")
@click.option("-o", "--output", type=FILE, help="Decode a message into this file; exit with 0 only if it is intact.")
@click.option("--stream", help="For messages: the stream to decode.  [default: the first to come]")
@click.option("--count", type=click.IntRange(1), help="Stop after the batch that brings this many points.")
@click.option("--follow", is_flag=True, help="Go on after a stream ends.")
@click.option("--quiet", is_flag=True, help="Print only the summary.")
@options.waveform_options
@options.reading_options
@options.link_options
@options.system_option
@options.client_options
def receive(path: Path, file: Path | None, output: Path | None, gap: float, guard: float, **rest: Any) -> None:
    """Print the symbols from a server or in a waveform, or decode a message from them.

    Each batch is printed as a line of digits, with ? for a point that is not finite.
    """
    if output and (rest["count"] or rest["follow"]):
        raise click.UsageError("--count and --follow are for symbols; with -o, the message's end stops it.")
    from rtencoder.atomic import check_writable

    options.end_on_sigterm()
    partition, code = options.load_and_warn(path), None
    if file and not (rest["waveform"] or partition.fit):
        raise click.UsageError("--input needs --waveform, the nominal samples a cycle.")
    if output:
        from rtencoder.link.clearance import make_graph
        from rtencoder.link.code import Code

        check_writable(output)
        if file and file.exists() and output.exists() and output.samefile(file):
            raise RtencoderError(f"{output} is the input, and would be overwritten")
        code = Code(make_graph(partition, gap, guard))
    heard = _from_file(partition, code, file, rest) if file else _from_server(partition, code, rest)
    if output and heard:
        _write_message(*heard, output)


def _from_server(
    partition: "Partition", code: "Code | None", given: dict[str, Any]
) -> "tuple[Receiver, Message | None] | None":
    from rtencoder.client.client import Client
    from rtencoder.client.receiving import Reception

    if given["waveform"] or given["signal"]:
        say("note: without --input, it is the server's --waveform and --signal that count")
    with Client(**{name: given[name] for name in ("source", "timeout", "bind", "key", "server_key")}) as link:
        reception = Reception(link, partition, say)
        try:
            if code:
                from rtencoder.link.receiver import Receiver

                return reception.collect(Receiver(partition, code), given["stream"]), reception.line
            for reply in reception.replies(given["follow"]):
                if not given["quiet"]:
                    _print(reply.symbols, reply.stream)
                if given["count"] and reception.tally.points >= given["count"]:
                    break
            return None
        finally:
            if reception.tally.points or reception.lost or reception.lost_samples or reception.errors:
                say(reception.summary())
            if reception.line and not code:
                say(describe_line(reception.line))
            reception.tell_of_unread()


def _from_file(
    partition: "Partition", code: "Code | None", file: Path, given: dict[str, Any]
) -> "tuple[Receiver, Message | None] | None":
    from rtencoder.files.table import Reading

    reading = Reading(**options.taken(given, Reading))
    if code is None:
        _print_file(partition, file, reading, given)
        return None
    from rtencoder.files.signal import read_signal
    from rtencoder.files.writing import STANDARD
    from rtencoder.link.lessons import learn_steered_run
    from rtencoder.link.listening import listen, listen_to_observer
    from rtencoder.systems.signals import open_signal

    live = file == STANDARD or not file.is_file()
    if not given["waveform"]:
        return listen_to_observer(
            partition, code, options.file_cycles(partition, file, reading, given) or (), live
        ), None
    signal = open_signal(partition, given["signal"], given["system"])
    chunks, resampled = read_signal(file, reading, signal.name, say)
    cylinders = learn_steered_run(signal, partition, code, given["waveform"])
    return listen(partition, code, cylinders, chunks, resampled, live)


def _print_file(partition: "Partition", file: Path, reading: "Reading", given: dict[str, Any]) -> None:
    from rtencoder.kernels.tally import Tally

    tally = Tally()
    for found in options.file_cycles(partition, file, reading, given, horizon=0) or ():
        tally.add(found)
        if not given["quiet"]:
            _print(found.symbols)
        if given["count"] and tally.points >= given["count"]:
            break
    say(tally.summary())


def _print(symbols: "Bytes", stream: str = "") -> None:
    if len(symbols):
        click.echo((f"{stream}: " if stream else "") + symbols.tobytes().translate(_DIGITS).decode())


def _write_message(receiver: "Receiver", line: "Message | None", output: Path) -> None:
    from rtencoder.atomic import replacing

    if line and not line["cycles"]:
        raise RtencoderError(NO_SIGNAL)
    if line:
        say(describe_line(line, receiver.cycles_a_bit if receiver.header and receiver.header.length else None))
    if receiver.header is None:
        doubt = f" {_LINE_DOUBT}" if line else ""
        raise RtencoderError(
            f"no intact frame came, and {output} was not written. Do the partition, --gap and --guard match?{doubt}"
        )
    if receiver.others:
        sizes = ", ".join(str(size) for size in sorted(other.length for other in receiver.others))
        say(f"warning: only the first message is decoded; {len(receiver.others)} more came, of {sizes} bytes")
    data, missing = receiver.message()
    with replacing(output) as file:
        file.write(data)
    if missing:
        if line:
            say(_LINE_DOUBT)
        spans = ", ".join(f"{span.start}-{span.stop - 1}" for span in missing)
        raise RtencoderError(
            f"{sum(map(len, missing))} of {len(data)} bytes are missing, and are zeros in {output}: bytes {spans}"
        )
    repairs = f"{receiver.repaired} symbols repaired, {receiver.corrected} blocks corrected"
    say(f"wrote {output}: {len(data)} bytes, intact; {repairs}")
