"""Typed access to the values of a partition file, with errors that name the field."""

import math
from typing import Any, TypeVar

import numpy as np

from rtencoder.common.arrays import Array
from rtencoder.common.errors import RtencoderError

T = TypeVar("T")


class Fields:
    """One msgpack map of the file."""

    def __init__(self, values: object, where: str = "") -> None:
        if not isinstance(values, dict):
            raise RtencoderError(f"{where.rstrip('.') or 'the content'} must be a map")
        self.values: dict[str, Any] = values
        self._where = where

    def require(self, key: str, holds: object, rule: str) -> None:
        """Raise an error about `key` unless `holds` is true."""
        if not holds:
            raise RtencoderError(f"{self._where}{key} {rule}")

    def get(self, key: str, kind: type[T]) -> T:
        """Return the value of `key`, which must have exactly the type `kind`."""
        self.require(key, key in self.values, "is missing")
        value: T = self.values[key]
        self.require(key, type(value) is kind, f"must be of type {kind.__name__}")
        return value

    def number(self, key: str, low: float = -math.inf, high: float = math.inf) -> float:
        """A finite float within bounds."""
        value = self.get(key, float)
        self.require(key, math.isfinite(value) and low <= value <= high, f"is out of range: {value}")
        return value

    def count(self, key: str, low: int, high: int) -> int:
        """An integer within bounds."""
        value = self.get(key, int)
        self.require(key, low <= value <= high, f"must be from {low} to {high}, not {value}")
        return value

    def items(self, key: str, kind: type[T], length: int | None = None) -> list[T]:
        """A list whose items are all of this type."""
        values = self.get(key, list)
        self.require(key, all(type(value) is kind for value in values), f"must hold only {kind.__name__} values")
        self.require(key, length in (None, len(values)), f"must have {length} items")
        return values

    def array(self, key: str, dtype: str, *row: int) -> Array:
        """Return a binary field of finite little-endian numbers as a read-only array, with rows of shape `row`."""
        data = self.get(key, bytes)
        self.require(key, len(data) % (np.dtype(dtype).itemsize * math.prod(row)) == 0, "ends in part of a row")
        values = np.frombuffer(data, dtype).reshape(-1, *row)
        self.require(key, np.isfinite(values).all(), "must be finite")
        return values

    def map(self, key: str) -> "Fields":
        """A nested map."""
        return Fields(self.get(key, dict), f"{self._where}{key}.")

    def maps(self, key: str) -> list["Fields"]:
        """A list of nested maps."""
        return [Fields(value, f"{self._where}{key}[{i}].") for i, value in enumerate(self.get(key, list))]
