"""`export`."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from rtencoder.cli import options
from rtencoder.cli.options import FILE, POSITIVE, examples, load_and_warn, partition_argument, say

if TYPE_CHECKING:
    from rtencoder.firmware.source import Firmware

_FOR_SAMPLES = "signal", "dt", "system"
_APPLYING = {
    "the plain encoder": ("horizon",),
    "--observer": ("horizon", *_FOR_SAMPLES),
    "--driver": ("control", "limit", "delay", "gap", "guard", *_FOR_SAMPLES),
}


@click.command(
    epilog=examples(
        "export partition.msgpack -o partition.h",
        "export laser.msgpack -o laser.h --prefix laser",
        "export learned.msgpack --observer -o observer.h",
        "export learned.msgpack --driver --control u --limit 3e-5 -o driver.h",
    )
)
@partition_argument
@click.option("-o", "--output", type=FILE, required=True, help="The header to write.")
@click.option("--prefix", default="rte", help="What the header's names start with.")
@click.option("--horizon", type=int, help="Predict fewer symbols than the partition can, with less data.")
@click.option("--observer", is_flag=True, help="Write the observer, which takes samples in place of points.")
@click.option("--driver", is_flag=True, help="Write the driver, which takes bytes and samples, and gives the input.")
@click.option("--control", metavar="NAME", help="For --driver: the parameter that the input moves.")
@click.option("--limit", type=POSITIVE, help="For --driver: how far it may move from its own value.")
@options.delay_option
@options.exact_options
@options.link_options
@options.system_option
def export(path: Path, output: Path, prefix: str, observer: bool, driver: bool, **given: Any) -> None:
    """Write the encoder, the observer or the driver as one C header, for a microcontroller or a control loop."""
    if observer and driver:
        raise click.UsageError("Give --observer or --driver; each has a header of its own.")
    role, context = (
        "--driver" if driver else "--observer" if observer else "the plain encoder",
        click.get_current_context(),
    )
    for name in set(given) - set(_APPLYING[role]):
        if context.get_parameter_source(name) is not ParameterSource.DEFAULT:
            raise click.UsageError(f"--{name} does not apply to {role}.")
        del given[name]
    if driver and not (given["control"] and given["limit"]):
        raise click.UsageError("--driver needs --control and --limit.")
    from rtencoder.common.atomic import check_writable, replacing

    check_writable(output)
    partition = load_and_warn(path)
    if driver:
        from rtencoder.firmware.driver import driver_firmware

        text, made = _described(driver_firmware(partition, prefix=prefix, **given), f"{prefix}_driver")
    elif observer:
        from rtencoder.firmware.observer import observer_firmware

        text, made = _described(observer_firmware(partition, prefix, **given), f"{prefix}_observer")
    else:
        from rtencoder.export.header import make_header

        if partition.columns:
            hint = "; --observer has one" * bool(partition.fit)
            say(f"note: the header takes section points; the front end that makes them from samples is not in it{hint}")
        text, size = make_header(partition, prefix, given["horizon"])
        made = f"{prefix}_encode, with {size / 1000:.1f} kB of data"
    with replacing(output) as file:
        file.write(text.encode("ascii"))
    say(f"wrote {output}: {made}")


def _described(firmware: "Firmware", name: str) -> tuple[str, str]:
    """Its text, and what it needs."""
    return firmware.text, (
        f"{name}, which needs about {firmware.flash / 1000:.0f} kB of flash, {firmware.memory / 1000:.1f} kB of RAM, "
        f"and {firmware.operations} operations a sample"
        + f" in the interrupt and {firmware.planning} outside it" * bool(firmware.planning)
        + ". Allow two or three clock cycles for each"
    )
