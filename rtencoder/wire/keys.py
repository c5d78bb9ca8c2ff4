"""CURVE: encrypted links, open only to known keys. Key files are ZeroMQ certificates."""

import os
from pathlib import Path

import zmq
import zmq.auth
from zmq.auth.thread import ThreadAuthenticator
from zmq.utils import z85

from rtencoder.errors import RtencoderError
from rtencoder.wire.endpoints import Context, Socket

KeyFile = str | os.PathLike[str]


def make_keys(stem: Path) -> tuple[str, str]:
    """Write STEM.key, which may be handed out, and STEM.key_secret, which only its owner can read."""
    for path in (f"{stem}.key", f"{stem}.key_secret"):
        if os.path.lexists(path):
            raise RtencoderError(f"{path} exists already, and a key is never overwritten")
    mask = os.umask(0o077)
    try:
        public, secret = zmq.auth.create_certificates(stem.parent, stem.name)
    finally:
        os.umask(mask)
    os.chmod(public, 0o644)
    return public, secret


def read_keys(path: KeyFile) -> tuple[bytes, bytes | None]:
    """The public key in a certificate, and the secret key if it has one."""
    try:
        public, secret = zmq.auth.load_certificate(os.fspath(path))
        if all(len(z85.decode(key)) == 32 for key in (public, secret or public)):
            return public, secret
    except OSError:
        raise RtencoderError(f"cannot read the key file {path}") from None
    except Exception:  # the parser lets out whatever the bytes provoke
        pass
    raise RtencoderError(f"{path} is not a key file; make one with `rtencoder keygen`")


def _read_pair(path: KeyFile) -> tuple[bytes, bytes]:
    public, secret = read_keys(path)
    if secret is None:
        raise RtencoderError(f"{path} holds no secret key; give the .key_secret file")
    return public, secret


def secure_client(sock: Socket, key: KeyFile, server_key: KeyFile) -> None:
    """Make `sock` prove itself with `key`, and talk only to the holder of `server_key`."""
    sock.curve_publickey, sock.curve_secretkey = _read_pair(key)
    sock.curve_serverkey = read_keys(server_key)[0]


class Gate:
    """Lets in only the clients whose public keys are in the `allowed` files or folders."""

    def __init__(self, context: Context, key: KeyFile, allowed: tuple[Path, ...]) -> None:
        self._pair = _read_pair(key)
        files = [file for path in allowed for file in (sorted(path.glob("*.key")) if path.is_dir() else [path])]
        self._known = {read_keys(file)[0] for file in files}
        if not self._known:
            raise RtencoderError("CURVE needs at least one client's public key: give --allow")
        self._authenticator = ThreadAuthenticator(context)
        self._authenticator.start()
        self._authenticator.configure_curve_callback("*", self)

    def callback(self, domain: str, key: bytes) -> bool:
        """ZeroMQ's question about a client."""
        return key in self._known

    def secure(self, sock: Socket) -> None:
        """Put one of the server's sockets behind the gate."""
        sock.curve_publickey, sock.curve_secretkey = self._pair
        sock.curve_server = True

    def close(self) -> None:
        """Stop answering."""
        self._authenticator.stop()
