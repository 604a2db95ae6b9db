"""The Shiny application, with its uploads and downloads."""

import asyncio
import gc
import re
from collections.abc import Mapping
from pathlib import Path

from shiny import App, Inputs, Outputs, Session, reactive
from starlette.applications import Starlette
from starlette.requests import ClientDisconnect, Request
from starlette.responses import PlainTextResponse, Response
from starlette.routing import Mount, Route
from starlette.types import ASGIApp

from jaxpool.app.screens.frame import document
from jaxpool.app.server.guard import Guard
from jaxpool.app.server.tab import Tab, in_background
from jaxpool.errors import InputError
from jaxpool.files import limits


def site(port: int) -> ASGIApp:
    tabs = dict[str, Tab]()  # by Shiny's session id, which is a secret of that tab

    def server(input: Inputs, output: Outputs, session: Session) -> None:
        tabs[session.id] = Tab(session)
        # Shiny's own uploads go to disk, have no limit, and are named by a path that the page can set.
        session.set_message_handler("uploadInit", None)

        @reactive.effect
        @reactive.event(input.action)
        def act() -> None:
            action = input.action()
            tabs[session.id].act(action if isinstance(action, Mapping) else {})

        @session.on_ended
        def forget() -> None:
            tabs.pop(session.id).close()
            asyncio.get_running_loop().call_later(1, gc.collect)

    async def upload(request: Request) -> Response:
        if (tab := tabs.get(request.path_params["tab"])) is None:
            return Response(status_code=404)
        name = _file_name(request.query_params.get("name", ""), tab.uploads)
        try:
            tab.uploads[name] = await _contents(request, name)
        except (InputError, ClientDisconnect) as error:
            tab.refused = str(error)
            return PlainTextResponse(tab.refused, 413)
        return Response(status_code=204)

    async def download(request: Request) -> Response:
        tab = tabs.get(request.path_params["tab"])
        if tab is None or (contents := tab.downloads.get(request.path_params["name"])) is None:
            return Response(status_code=404)
        try:
            data = await asyncio.wrap_future(in_background(contents))
        except InputError as error:
            return PlainTextResponse(str(error), 422)
        return Response(data, 200, {"content-disposition": "attachment"}, "application/octet-stream")

    shiny = App(document(), server, static_assets={"/static": Path(__file__).parents[1] / "static"})
    routes = [
        Route("/tab/{tab}/upload", upload, methods=["POST"]),
        Route("/tab/{tab}/files/{name}", download),
        Mount("/", shiny),
    ]
    return Guard(Starlette(routes=routes), port)


def _file_name(given: str, taken: Mapping[str, bytes]) -> str:
    """A name to show. It is never opened."""
    name = "".join(filter(str.isprintable, re.split(r"[/\\]", given)[-1]))[:255] or "upload"
    return name if name not in taken else f"({len(taken) + 1}) {name}"


async def _contents(request: Request, name: str) -> bytes:
    """Held in memory alone, so that nothing is left however the program ends."""
    stated, data = request.headers.get("content-length", ""), bytearray()
    limits.check_bytes(int(stated) if stated.isdecimal() else 0, name)
    async for chunk in request.stream():
        data += chunk
        limits.check_bytes(len(data), name)
    return bytes(data)
