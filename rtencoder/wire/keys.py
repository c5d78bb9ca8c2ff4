"""CURVE: encrypted links, open only to known keys. Key files are ZeroMQ certificates."""

import os
from collections.abc import Iterator
from pathlib import Path
from tempfile import TemporaryDirectory

import zmq
import zmq.auth
from zmq.utils import z85

from rtencoder.common.atomic import check_writable, naming
from rtencoder.common.errors import RtencoderError
from rtencoder.wire.endpoints import Context, Socket

KeyFile = str | os.PathLike[str]


def make_keys(stem: Path) -> tuple[str, str]:
    """Write STEM.key, which may be handed out, and STEM.key_secret, which only its owner can read."""
    public, secret = f"{stem}.key", f"{stem}.key_secret"
    for path in (public, secret):
        if os.path.lexists(path):
            raise RtencoderError(f"{path} exists already, and a key is never overwritten")
        check_writable(path)
    # The pair is made in a temporary folder that only the owner can enter, so that a failure leaves no half of a pair.
    with naming(secret), TemporaryDirectory(prefix=".rtencoder-", dir=stem.parent) as folder:
        drafts = zmq.auth.create_certificates(folder, "new")
        for draft, path, mode in zip(drafts, (public, secret), (0o644, 0o600), strict=True):
            os.chmod(draft, mode)
            os.replace(draft, path)
    return public, secret


def read_keys(path: KeyFile) -> tuple[bytes, bytes | None]:
    """The public key in a certificate, and the secret key if it has one."""
    try:
        public, secret = zmq.auth.load_certificate(os.fspath(path))
        if all(len(z85.decode(key)) == 32 for key in (public, secret or public)):
            return public, secret
    except OSError:
        raise RtencoderError(f"cannot read the key file {path}") from None
    except Exception:  # the parser may raise anything on a bad file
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
        # pyzmq's authenticator is a thread with an event loop, of a kind that Windows lacks.
        self.requests = context.socket(zmq.REP)
        self.requests.bind("inproc://zeromq.zap.01")

    def answer(self) -> Iterator[str]:
        """Answer ZeroMQ's questions about clients (its RFC 27), and yield each key that is refused."""
        while self.requests.poll(0):
            version, request, *_, mechanism, key = self.requests.recv_multipart()
            name = z85.encode(key) if mechanism == b"CURVE" else b""
            self.requests.send_multipart([version, request, b"200" if name in self._known else b"400", b"", b"", b""])
            if name not in self._known:
                yield name.decode()

    def secure(self, sock: Socket) -> None:
        """Put one of the server's sockets behind the gate."""
        sock.curve_publickey, sock.curve_secretkey = self._pair
        sock.curve_server = True
