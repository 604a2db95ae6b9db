"""Only this computer's browser, on this page, is answered."""

from starlette.datastructures import Headers, MutableHeaders
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send


class Guard:
    """Host stops a site that points its own name at 127.0.0.1, and Origin one that calls from afar."""

    def __init__(self, app: ASGIApp, port: int):
        self.app = app
        self.hosts = [name + f":{port}" * (port != 80) for name in ("127.0.0.1", "localhost")]
        sockets = " ".join(f"ws://{host}" for host in self.hosts)
        self.headers = {
            # The browser then loads nothing from elsewhere, and runs no script that a label could hold.
            "content-security-policy": "default-src 'self'; img-src 'self' data:; object-src 'none'; "
            f"style-src 'self' 'unsafe-inline'; connect-src 'self' {sockets}; base-uri 'none'; "
            "form-action 'none'; frame-ancestors 'none'",
            "x-content-type-options": "nosniff",
            "cache-control": "no-store",
        }

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_guarded(message: Message) -> None:
            if message["type"] == "http.response.start":
                MutableHeaders(scope=message).update(self.headers)
            await send(message)

        if scope["type"] == "lifespan" or self._allows(scope):
            await self.app(scope, receive, send_guarded)
        elif scope["type"] == "websocket":
            await send({"type": "websocket.close", "code": 1008})
        else:
            await PlainTextResponse(f"Open jaxpool at http://{self.hosts[0]}/", 403)(scope, receive, send)

    def _allows(self, scope: Scope) -> bool:
        headers = Headers(scope=scope)
        hosts, origins = headers.getlist("host"), headers.getlist("origin")
        if len(hosts) != 1 or hosts[0].lower() not in self.hosts:
            return False
        if origins or scope.get("method") not in ("GET", "HEAD"):
            return origins == [f"http://{hosts[0].lower()}"]
        # Another site's picture or script tag sends no Origin. Its link to the page itself is harmless.
        linked = scope["path"] == "/" and headers.get("sec-fetch-dest") == "document"
        return linked or headers.get("sec-fetch-site", "none") in ("none", "same-origin")
