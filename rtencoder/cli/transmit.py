"""`transmit`."""

from pathlib import Path
from typing import Any

import click

from rtencoder.cli import options
from rtencoder.cli.options import FILE, POSITIVE, Real, examples, say
from rtencoder.wire import defaults

_LIVE_BATCH = 512  # samples


@click.command(
    epilog=examples(
        "transmit partition.msgpack --count 100000",
        "transmit partition.msgpack --rate 1000 --noise 0.01",
        "transmit partition.msgpack --message photo.jpg --noise 0.01",
        "transmit partition.msgpack --message photo.jpg --waveform 32 --ebn0 14 -o signal.wav",
        "transmit partition.msgpack --message - --lines --waveform 32 -o - | aplay",
    )
)
@options.partition_argument
@click.option("--to", default=defaults.IN, metavar="ENDPOINT", help="The server's in socket.")
@click.option("--count", type=click.IntRange(0), help="Points, or cycles, of a free run.  [default: until Ctrl-C]")
@click.option("--message", type=click.File("rb"), help="Steer the oscillator to carry this file; - is standard input.")
@click.option("--lines", is_flag=True, help="Send each line of --message as it comes, and run on between them.")
@click.option(
    "-o", "--output", type=FILE, help="Write a .wav, .npy or SigMF file, with no server; - is WAV on standard output."
)
@options.waveform_options
@click.option(
    "--replay", type=FILE, help="Send a recording's samples, or a file's points, in place of the oscillator's."
)
@options.reading_options
@click.option(
    "--rate", type=POSITIVE, metavar="HZ", help="Points, or samples, a second.  [default: flat out; in a file, 48000]"
)
@click.option("--batch", type=click.IntRange(1, 1 << 20), help="Points in a batch.  [default: 256, or at most 10 ms]")
@click.option("--noise", type=Real(0), default=0.0, help="Gaussian noise on each coordinate, in attractor widths.")
@click.option("--dynamic-noise", type=Real(0), default=0.0, help="Noise on the steered oscillator's own state.")
@click.option("--drop", type=Real(0, 1), default=0.0, help="The chance that a batch is lost.")
@click.option("--bursts", type=Real(0, 1), default=0.0, help="The chance, at each point, of a burst of outliers.")
@click.option("--burst-length", type=click.IntRange(1, 1 << 30), default=8, help="Points in a burst.")
@click.option("--ebn0", type=Real(-60, 200), metavar="DB", help="White noise on a waveform, as Eb/N0.")
@click.option("--clock-error", type=Real(-1e5, 1e5), default=0.0, metavar="PPM", help="Sample a waveform too fast.")
@click.option("--band", type=Real(0.01), help="Limit a waveform's band to this multiple of the cycle rate.")
@click.option("--echo", type=Real(-1, 1), default=0.0, help="The size of a waveform's echo.")
@click.option("--echo-delay", type=Real(0, 1000), default=0.5, help="How many cycles late the echo is.")
@click.option("--seed", type=click.IntRange(0), default=0, help="Seeds the start and the channel.")
@click.option("--stream", default="", help="The stream's name.")
@options.link_options
@options.system_option
@options.client_options
def transmit(path: Path, output: Path | None, rate: float | None, batch: int | None, **rest: Any) -> None:
    """Run the oscillator, and send its points or its waveform to a server or a file."""
    from rtencoder.client.sending import Sender, rebatch
    from rtencoder.client.sources import Wanted, open_source
    from rtencoder.files.table import Reading
    from rtencoder.files.writing.samples import STANDARD, check_output, write_rows
    from rtencoder.link.channel import PointChannel
    from rtencoder.link.line import Line

    options.end_on_sigterm()
    message, live = rest["message"], rest["lines"]
    if live and not message:
        raise click.UsageError("--lines needs --message; - is standard input.")
    rest["message"], rest["lines"] = (None, message.fileno()) if live else (message and message.read(), None)
    channel, reading = PointChannel(**options.taken(rest, PointChannel)), Reading(**options.taken(rest, Reading))
    wanted = Wanted(line=Line(**options.taken(rest, Line)), **options.taken(rest, Wanted))
    partition = options.load_and_warn(path)
    if output:
        check_output(output, bool(wanted.waveform or partition.columns))
        if wanted.endless and output != STANDARD:
            raise click.UsageError("A free run never ends; give --count to write it to a file.")
    source = open_source(
        partition, wanted, reading, channel.seed, rate or (None if wanted.waveform else partition.rate), say
    )
    if output:
        batches = channel.carry(rebatch(source.chunks, batch or (_LIVE_BATCH if live else 16384)), source.width)
        exact = bool(partition.fit and not wanted.waveform)  # the observer needs the recording's units and rate
        if exact and not rate and partition.rate:
            rate = (
                round(partition.rate) or 1 if output == STANDARD or output.suffix.lower() == ".wav" else partition.rate
            )
        arriving = (rows for _, rows, sent in batches if sent)
        count = write_rows(output, arriving, len(source.width), rate, say, exact, source.typical)
        say(f"wrote {'standard output' if output == STANDARD else output}: {count} {source.unit}")
        if source.report:
            say(source.report())
        return
    most = (_LIVE_BATCH if live else 16384) if source.samples else (_LIVE_BATCH // 16 if live else 256)
    size = batch or int(max(1, min(most, (rate or 1e9) / 100)))
    with Sender(size, source.samples, **rest) as sender:
        try:
            sender.send_all(channel.carry(rebatch(source.chunks, size), source.width), rate, say)
        finally:
            if sender.count:
                say(sender.summary(source.unit))
                if source.report:
                    say(source.report())
