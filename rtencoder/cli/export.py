"""`export`."""

from pathlib import Path

import click

from rtencoder.cli.options import FILE, examples, load_and_warn, partition_argument, say


@click.command(
    epilog=examples("export partition.msgpack -o partition.h", "export laser.msgpack -o laser.h --prefix laser")
)
@partition_argument
@click.option("-o", "--output", type=FILE, required=True, help="The header to write.")
@click.option("--prefix", default="rte", help="What the header's names start with.")
@click.option("--horizon", type=int, help="Predict fewer symbols than the partition can, with less data.")
def export(path: Path, output: Path, prefix: str, horizon: int | None) -> None:
    """Write the encoder as one C header, for a microcontroller or a control loop."""
    from rtencoder.common.atomic import check_writable, replacing
    from rtencoder.export.header import make_header

    check_writable(output)
    partition = load_and_warn(path)
    if partition.columns:
        say("note: the header takes section points; the front end that makes them from samples is not in it")
    text, size = make_header(partition, prefix, horizon)
    with replacing(output) as file:
        file.write(text.encode("ascii"))
    say(f"wrote {output}: {prefix}_encode, with {size / 1000:.1f} kB of data")
