"""Options and output that several commands share."""

import math
import signal
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeVar

import click

from rtencoder.common.shown import shown_lines
from rtencoder.link.defaults import GAP, GUARD

if TYPE_CHECKING:
    from rtencoder.frontend.stream import SampleReader
    from rtencoder.kernels.values import Located
    from rtencoder.partition.model import Partition

F = TypeVar("F", bound=Callable[..., Any])

FILE = click.Path(path_type=Path)


class Real(click.FloatRange):
    """A number in a range. Click's own range lets NaN through."""

    name = "number"

    def convert(self, value: Any, param: click.Parameter | None, ctx: click.Context | None) -> Any:
        number = super().convert(value, param, ctx)
        if not math.isfinite(number):
            self.fail(f"{value} is not a finite number.", param, ctx)
        return number

    def _describe_range(self) -> str:
        return "" if self.min is None and self.max is None else super()._describe_range()


POSITIVE = Real(0, min_open=True)


def together(*decorators: Callable[[Any], Any]) -> Callable[[F], F]:
    """Several options as one decorator."""

    def decorate(command: F) -> F:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def examples(*lines: str) -> str:
    """The end of a command's help."""
    return "\b\nExamples:\n" + "\n".join(f"  rtencoder {line}" for line in lines)


partition_argument = click.argument("path", metavar="PARTITION", type=FILE)
json_option = click.option("--json", "as_json", is_flag=True, help="Print JSON.")
system_option = click.option(
    "--system", type=FILE, help="The Python file of the equations, if the partition does not carry them."
)

delay_option = click.option(
    "--delay",
    type=click.IntRange(0),
    help="Samples from one that is measured to its input.  [default: the one that was learned, or 1]",
)

exact_options = together(
    click.option("--signal", metavar="NAME", help="If the partition was not fitted: what the samples show."),
    click.option("--dt", type=POSITIVE, help="And the time from one to the next, in the equations' unit."),
)

# These go to `Client` under their own names.
client_options = together(
    click.option("--timeout", type=Real(0, 1e6, min_open=True), default=60.0, help="Seconds to wait for the server."),
    click.option("--bind", is_flag=True, help="Bind the endpoint, for a server that connects."),
    click.option("--key", type=FILE, help="For CURVE: this client's .key_secret file."),
    click.option("--server-key", type=FILE, help="For CURVE: the server's .key file."),
)

# These go to `Reading` under their own names.
reading_options = together(
    click.option(
        "--column",
        "columns",
        multiple=True,
        metavar="NAME|INDEX",
        help="A column to read; indices start at 0. Repeat for several.",
    ),
    click.option("--decimal", type=click.Choice([".", ","]), help="The decimal mark, where a file leaves it in doubt."),
    click.option("--raw-type", metavar="TYPE", help="Read raw binary of this type, such as int16 or >f4."),
    click.option("--raw-channels", type=click.IntRange(1, 1024), default=1, help="Interleaved channels in raw binary."),
)

waveform_options = together(
    click.option(
        "--waveform", type=Real(2), metavar="SAMPLES", help="One signal of the flow, at this many samples a cycle."
    ),
    click.option("--signal", metavar="NAME", help="With --waveform: which signal.  [default: the first coordinate]"),
)

link_options = together(
    click.option(
        "--gap", type=Real(0), default=GAP, help="For messages: the least distance from the border, in widths."
    ),
    click.option(
        "--guard",
        type=Real(0),
        default=GUARD,
        help="For messages: the distance within which misreadings can be repaired.",
    ),
)


def taken(values: dict[str, Any], kind: Any) -> dict[str, Any]:
    """Remove from `values`, and return, the options that are fields of the dataclass `kind`."""
    return {name: values.pop(name) for name in kind.__dataclass_fields__ if name in values}


def say(text: str) -> None:
    """Tell the person, on standard error, and leave standard output to data."""
    click.echo(shown_lines(text), err=True)


def load_and_warn(path: Path) -> "Partition":
    """Read a partition, and pass on what its build had against it."""
    from rtencoder.partition.file import load

    partition = load(path)
    for warning in partition.warnings:
        say(f"warning: {warning}")
    return partition


def reader_for(
    partition: "Partition", given: dict[str, Any], horizon: int | None = None, states: bool = False
) -> "SampleReader | None":
    """For the samples that a command's options name, or that the partition reads. None where the rows are points."""
    from rtencoder.kernels.encoder import Encoder
    from rtencoder.library.readers import open_reader, takes_samples

    waveform, signal = given.get("waveform"), given.get("signal")
    if signal and waveform is None:
        raise click.UsageError("--signal needs --waveform.")
    if not (states or takes_samples(partition, waveform)):
        return None
    reader = open_reader(Encoder(partition, horizon, system=given["system"]), waveform, signal, states)
    for note in reader.notes:
        say(note)
    return reader


def file_cycles(
    partition: "Partition", source: Path, given: dict[str, Any], horizon: int | None = None, states: bool = False
) -> "Iterator[Located] | None":
    """The cycles in a file of such samples."""
    from rtencoder.files.encoding import read_cycles
    from rtencoder.files.table import Reading

    reader = reader_for(partition, given, horizon, states)
    return read_cycles(partition, reader, source, Reading(**taken(dict(given), Reading)), say) if reader else None


def end_on_sigterm() -> None:
    """Treat SIGTERM as Ctrl-C, so that a command still closes its stream and gives its summary."""
    signal.signal(signal.SIGTERM, signal.default_int_handler)
