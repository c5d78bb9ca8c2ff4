"""One reader for every kind of file of points or samples, and the choice of its columns."""

import re
import zipfile
import zlib
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from rtencoder.arrays import Floats
from rtencoder.errors import RtencoderError
from rtencoder.files.binary import BinaryTable, npy_block, npz_blocks, raw_block
from rtencoder.files.clock import Clock
from rtencoder.files.sigmf import sigmf_block
from rtencoder.files.text import TextTable
from rtencoder.files.wav import is_wav, wav_block

_TIME = re.compile(r"t|(time|zeit|temps|tiempo|tempo).*|seconds?|sec|index|idx|sequence|seq|n|cycle|#")


@dataclass(frozen=True, kw_only=True)
class Reading:
    """What the user has said about a file: columns by name or index from 0, and what the file cannot say."""

    columns: tuple[str, ...] = ()
    decimal: str | None = None
    raw_type: str | None = None
    raw_channels: int = 1


class Table:
    """A file's chosen columns. Unless the user names them, they are the `usual` ones, or the first `count` signals."""

    def __init__(
        self,
        path: Path,
        reading: Reading,
        count: int,
        usual: Sequence[str] = (),
        waveform: bool = True,
        say: Callable[[str], None] = lambda note: None,
    ) -> None:
        self._path, self._waveform, self._say, self._count = path, waveform, say, count
        with self._naming_the_file():
            self._source = source = _open(path, reading)
            self._times = [column for column in source.numeric if self._is_time(column)]
            likely = usual, [_without_unit(name) for name in usual], () if waveform else ("x", "y", "z")[:count]
            named = (names for names in likely if names and all(map(self._has_one, names)))
            self.columns = self._choose(reading.columns or next(named, ()), count)
        self.rate = source.rate if isinstance(source, BinaryTable) else None
        self.names = [self._name(column) for column in self.columns]
        if source.note:
            say(source.note)
        if not reading.columns and len(source.numeric) > count:
            say(f"reading {' and '.join(self.names)}, of {self._listing()}")

    def chunks(self, finite: bool = False) -> Iterator[Floats]:
        """The chosen columns, some rows at a time. With `finite`, NaN and infinity are errors."""
        with self._naming_the_file():
            evenly_sampled = self._waveform or self._count == 3
            if not (evenly_sampled and self._times and isinstance(self._source, TextTable)):
                yield from self._source.chunks(self.columns, finite)
                return
            clock = Clock(self._source.head[:, self._times[0]])
            for rows in self._source.chunks([*self.columns, self._times[0]], finite):
                clock.add(rows[:, -1])
                yield np.ascontiguousarray(rows[:, :-1])
        if clock.jumps:
            self._say(
                f"warning: {self._name(self._times[0])} jumps {clock.jumps} time(s), first after sample "
                f"{clock.first_jump}; the samples are still taken as evenly spaced"
            )

    def read(self, finite: bool = False) -> Floats:
        """All the rows at once."""
        return np.concatenate([np.zeros((0, len(self.columns))), *self.chunks(finite)])

    @contextmanager
    def _naming_the_file(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise RtencoderError(f"cannot read {error.filename or self._path}: {error.strerror or error}") from error
        except (RtencoderError, zipfile.BadZipFile, zlib.error, EOFError, UnicodeError) as error:
            raise RtencoderError(f"{self._path}: {error}") from None

    def _choose(self, wanted: Sequence[str], count: int) -> list[int]:
        if wanted:
            columns = [column for name in wanted for column in self._find(name)]
            for column in columns:
                if column in self._times and (self._waveform or self._is_named_time(column)):
                    raise RtencoderError(
                        f"{self._name(column)} holds times, not a signal; the columns are {self._listing()}"
                    )
            return columns
        signals = [column for column in self._source.numeric if column not in self._times]
        if len(signals) < count:
            raise RtencoderError(
                f"{count} column(s) of data are needed, not counting times, and the columns are {self._listing()}"
            )
        if not self._waveform and len(signals) > count:
            advice = "twice, for x and for y" if count == 2 else "three times, for x, y and z"
            trajectory = " (or --states, for a flow's trajectory)" * (len(signals) == 3)
            raise RtencoderError(f"give --column {advice}{trajectory}; the columns are {self._listing()}")
        return signals[:count]

    def _find(self, name: str) -> list[int]:
        columns = range(len(self._source.names))
        found = [c for c in columns if name in self._source.names[c]] or [
            c for c in columns if _plain(name) in self._aliases(c)
        ]
        if not found and name.isdecimal() and int(name) in columns:
            found = [int(name)]
        if not found:
            raise RtencoderError(f"there is no column {name!r}; the columns are {self._listing()}")
        if len(found) > 1 and isinstance(self._source, TextTable):
            raise RtencoderError(f"several columns are called {name!r}; give an index: {self._listing()}")
        return found

    def _has_one(self, name: str) -> bool:
        return sum(_plain(name) in self._aliases(c) for c in self._source.numeric if c not in self._times) == 1

    def _aliases(self, column: int) -> set[str]:
        names = self._source.names[column]
        return {_plain(form) for name in names for form in (name, _without_unit(name))}

    def _is_named_time(self, column: int) -> bool:
        return any(_TIME.fullmatch(alias) for alias in self._aliases(column))

    def _is_time(self, column: int) -> bool:
        """By its name, provided that it never runs backwards; or because it rises in a straight line."""
        values = self._source.head[:, column]
        values = values[np.isfinite(values)]
        if (np.diff(values) < 0).any():
            return False
        if self._is_named_time(column):
            return True
        # Unnamed coordinates may well lie on a line.
        if (
            len(values) < 3
            or values[0] == values[-1]
            or (len(self._source.numeric) == self._count and not self._waveform)
        ):
            return False
        return bool(np.abs(values - np.linspace(values[0], values[-1], len(values))).max() <= 0.02 * np.ptp(values))

    def _name(self, column: int) -> str:
        return self._source.names[column][0] if self._source.names[column] else f"column {column}"

    def _listing(self) -> str:
        names = self._source.names
        return ", ".join(
            f"{c}{' ' + names[c][0] if names[c] else ''}{' (time)' * (c in self._times)}"
            for c in self._source.numeric[:16]
        )


def _without_unit(name: str) -> str:
    return re.sub(r"[(\[].*[)\]]$|\s/\s?\w+$", "", name)


def _plain(name: str) -> str:
    return "".join(name.casefold().split())


def _open(path: Path, reading: Reading) -> TextTable | BinaryTable:
    if path.exists() and not path.is_file():
        raise RtencoderError("this is not a regular file")
    with open(path, "rb") as file:
        start = file.read(12)
    if reading.raw_type:
        return BinaryTable([raw_block(path, reading.raw_type, reading.raw_channels)])
    if start.startswith(b"\x93NUMPY"):
        return BinaryTable([npy_block(lambda: open(path, "rb"))])
    if start.startswith(b"PK\x03\x04"):
        return BinaryTable(npz_blocks(path, list(reading.columns)))
    if is_wav(start):
        return BinaryTable([wav_block(path)])
    if path.suffix.startswith(".sigmf"):
        return BinaryTable([sigmf_block(path)])
    if path.suffix.lower() in (".bin", ".raw", ".iq"):
        raise RtencoderError("raw binary does not say what it holds; give its type with --raw-type")
    return TextTable(path, reading.decimal)
