"""Listens on 127.0.0.1, opens the browser, and serves until Ctrl-C."""

import errno
import socket
import threading
import webbrowser

from jaxpool.errors import InputError


def serve(port: int | None, browser: bool) -> None:
    with _listen(port or 0) as listener:
        try:
            import uvicorn

            from jaxpool.app.server.site import site
        except ImportError as error:
            raise ImportError(
                f"The page needs Shiny ({error}). Install the extra: pip install 'jaxpool[app]', or in a "
                "checkout pip install '.[app]'."
            ) from None
        port = listener.getsockname()[1]
        # With no pings, a tab outlasts a sleeping laptop. On loopback a closed one is always noticed.
        config = uvicorn.Config(
            site(port),
            log_level="warning",
            proxy_headers=False,
            ws_ping_interval=None,
            ws_per_message_deflate=False,
            timeout_graceful_shutdown=2,
        )
        address = f"http://127.0.0.1:{port}/"
        print(f"jaxpool is at {address}\nLeave this window open while you work. Ctrl-C stops it.", flush=True)
        if browser:  # its request waits at the socket, which is listening already
            threading.Thread(target=webbrowser.open, args=[address], daemon=True).start()
        uvicorn.Server(config).run([listener])


def _listen(port: int) -> socket.socket:
    if not 0 <= port < 2**16:
        raise InputError(f"--port must be from 1 to 65535, but is {port}.")
    try:
        return socket.create_server(("127.0.0.1", port))
    except OSError as error:
        busy = error.errno == errno.EADDRINUSE
        cause = "is in use, perhaps by another jaxpool app" if busy else f"cannot be used ({error.strerror})"
        raise InputError(
            f"Port {port} {cause}. Choose another, or leave out --port to get a free one."
        ) from None
