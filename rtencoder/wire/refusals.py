"""Reading a frame, and refusing it if anything in it is wrong. See docs/protocol.md."""

import math
from typing import Any

import msgpack
import numpy as np

from rtencoder.common import unpacking
from rtencoder.common.arrays import Floats
from rtencoder.common.errors import RtencoderError
from rtencoder.wire import long_arrays
from rtencoder.wire.protocol import MAX_FRAME, MAX_NAME, MAX_POINTS, MAX_SAMPLES, MAX_SEQ, VERSION, Message

_SAMPLE_TYPES = {"f8": "<f8", "f4": "<f4", "i2": "<i2"}


class Refusal(RtencoderError):
    """A message that the server answers with an error. `code` is short and stable; the text is the cause."""

    def __init__(self, code: str, cause: str) -> None:
        super().__init__(cause)
        self.code = code
        self.ended: str | None = None  # for a client: the stream whose last batch this was


def check_size(length: int) -> None:
    """Refuse a frame that is too long, before it is unpacked."""
    if length > MAX_FRAME:
        raise too_long(length)


def unpack_batch(frame: Any) -> Message:
    """Unpack a batch whose points or samples may be a long array. A bad long array is replaced by a `Refusal`."""
    try:
        return unpack(frame)
    except Refusal as refusal:
        if refusal.code != "too_large" or not (parts := long_arrays.split(frame)):
            raise
    rest, key, packed = parts
    width, most, what = (
        (2, MAX_POINTS, "[x, y] pairs of numbers") if key == "points" else (1, 2 * MAX_SAMPLES, "numbers")
    )
    message, count = unpack(rest), long_arrays.length(packed)
    if count > most:
        return message | {key: Refusal("too_large", f"the batch has {count} {key} and the limit is {most}; split it")}
    data = long_arrays.floats(packed, width)
    return message | {key: data or Refusal(f"bad_{key}", f"the items of `{key}` must be {what}"), "dtype": "f8"}


def unpack(frame: Any) -> Message:
    """The map in a frame, whatever its version."""
    try:
        message = unpacking.unpack(frame)
    except unpacking.TooManyValues as error:
        raise Refusal("too_large", f"apart from points or samples, {error}") from None
    except msgpack.ExtraData:
        raise Refusal("bad_frame", "the frame is not one msgpack map: bytes follow its first value") from None
    except (ValueError, TypeError, OverflowError, msgpack.UnpackException) as error:
        # msgpack gives these two no text.
        known = {
            msgpack.FormatError: "a byte that msgpack does not use",
            msgpack.StackError: "nested too deeply",
        }
        raise Refusal("bad_frame", f"the frame is not msgpack: {known.get(type(error), error)}") from None
    if type(message) is not dict:
        raise Refusal("bad_frame", f"the frame must hold a map, not {_brief(message)}")
    return message


def check_version(message: Message) -> None:
    """Refuse a message of another version, or of none."""
    version = message.get("v")
    if version != VERSION or type(version) is not int:
        raise Refusal("bad_version", f"the version `v` must be {VERSION}, not {_brief(version)}")


def read_header(batch: Message) -> tuple[str, int | None, int | None, bool]:
    """A batch's `stream`, `seq`, `run` and `end`."""
    stream, seq, run, end = batch.get("stream"), batch.get("seq"), batch.get("run"), batch.get("end")
    if stream is not None and not _is_name(stream):
        raise Refusal("bad_field", f"`stream` must be a string of at most {MAX_NAME} characters, not {_brief(stream)}")
    if seq is not None and not _is_index(seq):
        raise Refusal("bad_field", f"`seq` must be an integer from 0 to 2^62, not {_brief(seq)}")
    if run is not None and not _is_index(run):
        raise Refusal("bad_field", f"`run` must be an integer from 0 to 2^62, not {_brief(run)}")
    if end is not None and type(end) is not bool:
        raise Refusal("bad_field", f"`end` must be true or false, not {_brief(end)}")
    if type(tag := batch.get("tag")) in (list, dict) and not _can_echo(tag):
        raise Refusal("bad_field", "`tag` is nested too deeply to be echoed")
    return stream or "", seq, run, end is True


def read_points(batch: Message) -> Floats:
    """A batch's points, (n, 2)."""
    data, name = batch.get("points"), batch.get("dtype", "f8")
    if isinstance(data, Refusal):
        raise data
    if type(data) is bytes:
        size = 8 if name == "f8" else 4 if name == "f4" else 0
        if not size:
            raise Refusal("bad_dtype", f'`dtype` must be "f8" or "f4", not {_brief(name)}')
        if len(data) % (2 * size):
            raise Refusal("bad_points", f"`points` has {len(data)} bytes, not a whole number of x, y pairs of {name}")
    elif type(data) is list:
        for row, pair in enumerate(data):
            if type(pair) is not list or len(pair) != 2 or not {type(pair[0]), type(pair[1])} <= {float, int}:
                raise Refusal("bad_points", f"`points` must be [x, y] pairs of numbers; item {row} is not")
        data, size = np.array(data, dtype="<f8").tobytes(), 8
    elif "op" in batch:
        raise Refusal("bad_request", "a request with `op` must go to the control socket")
    else:
        raise Refusal("bad_points", f"`points` must be a bin, or an array of [x, y], not {_brief(data)}")
    count = len(data) // (2 * size)
    if count > MAX_POINTS:
        raise Refusal("too_large", f"the batch has {count} points and the limit is {MAX_POINTS}; split it")
    return _widened(data, f"<f{size}").reshape(count, 2)


def read_samples(batch: Message, channels: int) -> Floats:
    """A batch's samples, interleaved, after its gain and offset."""
    if not channels:
        raise Refusal("no_front_end", "this server takes points; for samples of a flow, start it with --waveform")
    data, name, gain, offset = batch["samples"], batch.get("dtype", "f8"), batch.get("gain", 1), batch.get("offset", 0)
    if isinstance(data, Refusal):
        raise data
    if "points" in batch:
        raise Refusal("bad_samples", "a batch holds `points` or `samples`, not both")
    if not all(type(value) in (int, float) and math.isfinite(value) for value in (gain, offset)):
        raise Refusal("bad_field", "`gain` and `offset` must be finite numbers")
    if type(name) is not str or name not in _SAMPLE_TYPES:
        raise Refusal("bad_dtype", '`dtype` must be "f8", "f4" or "i2"')
    if type(data) is list and all(type(value) in (int, float) for value in data):
        data, name = np.array(data, dtype="<f8").tobytes(), "f8"
    if type(data) is not bytes or len(data) % (int(name[1]) * channels):
        raise Refusal(
            "bad_samples", f"`samples` must be a bin of {name}, or an array of numbers, {channels} an instant"
        )
    if (count := len(data) // (int(name[1]) * channels)) > MAX_SAMPLES:
        raise Refusal("too_large", f"the batch has {count} samples and the limit is {MAX_SAMPLES}; split it")
    samples = _widened(data, _SAMPLE_TYPES[name])
    with np.errstate(all="ignore"):
        return samples if (gain, offset) == (1, 0) else samples * gain + offset


def _widened(data: bytes, dtype: str) -> Floats:
    with np.errstate(invalid="ignore"):  # stray bytes may spell a signalling NaN
        return np.frombuffer(data, dtype).astype(float)


def too_long(length: int) -> Refusal:
    """The refusal of a frame past the limit."""
    return Refusal("too_large", f"the frame has {length} bytes and the limit is {MAX_FRAME}; split the batch")


def multipart(frames: int) -> Refusal:
    """The refusal of a message in several frames."""
    return Refusal("bad_frame", f"a message must be one frame, and this multipart message has {frames}")


def cut_short(size: int) -> Refusal:
    """The report of batches that never reached the server; see `ipc.py`."""
    advice = "keep the sender open until its results are out, raise --queue, or use tcp"
    return Refusal(
        "cut_short", f"a sender closed its ipc socket early, and ZeroMQ dropped its last {size} bytes; {advice}"
    )


def pack_error(refusal: Refusal, message: Message) -> bytes:
    """Return the error frame that answers `message`, echoing its `stream`, `seq`, `tag` and `end` where valid."""
    error: Message = {"v": VERSION, "error": refusal.code, "message": str(refusal)}
    for key, sound in (("stream", _is_name), ("seq", _is_index), ("tag", _can_echo), ("end", _is_true)):
        if key in message and sound(message[key]):
            error[key] = message[key]
    frame: bytes = msgpack.packb(error)
    return frame


def _is_name(value: object) -> bool:
    return type(value) is str and len(value) <= MAX_NAME


def _is_index(value: object) -> bool:
    return type(value) is int and 0 <= value <= MAX_SEQ


def _is_true(value: object) -> bool:
    return value is True


def _can_echo(tag: object) -> bool:
    try:
        msgpack.packb({"tag": tag})
    except (ValueError, RecursionError):
        return False
    return True


def _brief(value: object) -> str:
    if value is None:
        return "missing or nil"
    if isinstance(value, list | dict | bytes | tuple):
        kind = "an array" if type(value) is list else "a map" if type(value) is dict else "a bin"
        return f"{kind} of length {len(value)}"
    return f"{value!r:.40}"
