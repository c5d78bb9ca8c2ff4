"""The libraries of the `instruments` extra."""

import importlib
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from rtencoder.common.errors import RtencoderError

INSTALL = "pip install 'rtencoder[instruments]'"


@contextmanager
def library(module: str, kind: str) -> Iterator[Any]:
    """Import and yield the module that reads this `kind` of file. Any exception becomes an error naming the kind."""
    try:
        loaded = importlib.import_module(module)
    except ImportError:
        raise RtencoderError(f"this is {kind}; to read it, run {INSTALL}") from None
    try:
        yield loaded
    except RtencoderError:
        raise
    except Exception as error:  # each fails in its own way
        raise RtencoderError(f"this is {kind}, but damaged or of an unknown version: {error!r:.200}") from error
