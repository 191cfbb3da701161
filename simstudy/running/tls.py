"""Keeping one broken TLS connection from breaking the others.

With OpenSSL 3.4 and later, Python can leave a socket's error in its thread's queue of errors. The
next read on any other socket then fails with it (github.com/python/cpython/issues/148594). A dask
scheduler serves all its connections in one thread, so it would lose every worker with the first.
"""

import ssl
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any


def _clearing(method: Callable[..., Any]) -> Callable[..., Any]:
    def call(*args: Any, **kwargs: Any) -> Any:
        try:
            return method(*args, **kwargs)
        except ssl.SSLError:
            raise
        except OSError:
            # Python has no call to empty the queue, but does so when a list of ciphers fails.
            with suppress(ssl.SSLError):
                ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT).set_ciphers("none")
            raise

    return call


class _Socket(ssl.SSLSocket):
    read = _clearing(ssl.SSLSocket.read)
    send = _clearing(ssl.SSLSocket.send)
    do_handshake = _clearing(ssl.SSLSocket.do_handshake)


@contextmanager
def separate_tls_errors() -> Iterator[None]:
    """Patch TLS sockets, so that the error of one connection is not reported by another."""
    before = ssl.SSLContext.sslsocket_class
    ssl.SSLContext.sslsocket_class = _Socket
    try:
        yield
    finally:
        ssl.SSLContext.sslsocket_class = before
