"""What all the figures share."""

import io
from pathlib import Path

import matplotlib
from matplotlib.figure import Figure

from rtencoder.common.atomic import replacing
from rtencoder.common.errors import RtencoderError
from rtencoder.common.shown import shown

# Okabe and Ito's colours, which stay apart in every kind of colour blindness.
COLOURS = ("#0072B2", "#E69F00", "#009E73", "#CC79A7", "#56B4E9", "#D55E00", "#F0E442", "#999999")


class _Shown(Figure):
    """A figure that a notebook displays even if pyplot was never imported."""

    def _repr_png_(self) -> bytes:
        return render(self, "png")


def new_figure(width: float, height: float) -> Figure:
    """A figure of this size in inches."""
    return _Shown((width, height), dpi=110, layout="constrained")


def plain(text: str) -> str:
    """Escape a user's text, so that Matplotlib does not read it as mathematics."""
    return shown(text).replace("$", r"\$")


def check_format(path: Path) -> None:
    """Refuse a file name that names no picture format."""
    if path.suffix.lower() not in (".png", ".svg", ".pdf"):
        raise RtencoderError(f"{path}: the picture must end in .png, .svg or .pdf")


def render(figure: Figure, kind: str) -> bytes:
    """Return the figure as the bytes of a picture file, in the format `kind`."""
    buffer = io.BytesIO()
    with matplotlib.rc_context({"svg.hashsalt": "rtencoder"}):
        figure.savefig(buffer, format=kind)
    return buffer.getvalue()


def save_figure(figure: Figure, path: Path) -> None:
    """Write a picture, atomically, in the format that the suffix names."""
    with replacing(path) as file:
        file.write(render(figure, path.suffix[1:].lower()))
