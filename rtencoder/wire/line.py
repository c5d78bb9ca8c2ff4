"""Formatting of a detector's report on the transmission line."""

import math

from rtencoder.wire.protocol import Message

NO_SIGNAL = (
    "no signal was found. Do the partition, --signal and --waveform match the transmitter's, and is it this channel?"
)


def describe_line(line: Message, cycles_a_bit: float | None = None) -> str:
    """Describe a detector's report in one line. It gives Eb/N0 if `cycles_a_bit` is known, and otherwise Ec/N0."""
    if not line["cycles"]:
        return NO_SIGNAL
    level = line["ecn0_db"] + 10 * math.log10(cycles_a_bit or 1)
    parts = [f"{'Eb' if cycles_a_bit else 'Ec'}/N0 {level:.1f} dB", f"drift {line['drift_ppm']:+.0f} ppm"]
    parts += ["inverted"] * line["inverted"]
    return f"line: {', '.join(parts)}; {line['cycles']} cycles read, in {line['locks']} lock(s)"
