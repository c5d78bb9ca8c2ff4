"""libzmq's C functions, for compiled code. They come from the library that pyzmq loaded, and accept its sockets."""

import ctypes
import importlib
import os
from typing import Any

import zmq.backend
from llvmlite import binding
from numba import types

MESSAGE_WORDS = 8  # a zmq_msg_t is 64 aligned bytes

_address, _int = types.intp, types.intc
_CALLS: list[Any] = []


def _declare(name: str, signature: Any) -> Any:
    _CALLS.append(name)
    return types.ExternalFunction(f"rtencoder_{name}", signature)


msg_init = _declare("zmq_msg_init", _int(_address))
msg_recv = _declare("zmq_msg_recv", _int(_address, _address, _int))
msg_data = _declare("zmq_msg_data", types.voidptr(_address))
msg_more = _declare("zmq_msg_more", _int(_address))
msg_close = _declare("zmq_msg_close", _int(_address))
send = _declare("zmq_send", _int(_address, _address, types.intp, _int))
clock_gettime = _declare("clock_gettime", _int(_int, _address))


def link() -> bool:
    """Register the functions' addresses with Numba. Return False where pyzmq does not expose them, as on Windows."""
    if os.name != "posix" or ctypes.sizeof(ctypes.c_long) != 8:
        return False
    try:
        library = ctypes.CDLL(importlib.import_module(zmq.backend.Socket.__module__).__file__)
        addresses = {name: ctypes.cast(library[name], ctypes.c_void_p).value for name in _CALLS}
    except (OSError, AttributeError):
        return False
    for name, address in addresses.items():
        binding.add_symbol(f"rtencoder_{name}", address)
    return True
