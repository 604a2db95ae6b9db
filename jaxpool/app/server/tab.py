"""One open tab: it takes what the browser sends, and sends back the screen whenever that changes."""

import asyncio
import contextlib
import functools
import importlib
import logging
import threading
import warnings
from collections.abc import Callable, Mapping
from concurrent.futures import Future
from typing import TypeVar

from shiny import Session

from jaxpool.errors import Notice
from jaxpool.files.remarks import LISTENER, Remark

T = TypeVar("T")
_LOST = "A file could not be read. If it is open in another program, close it. A folder must be zipped."


def in_background(job: Callable[[], T]) -> Future[T]:
    """On a thread that cannot keep the program from ending, as a pool's would."""
    future = Future[T]()
    future.set_running_or_notify_cancel()

    def run() -> None:
        try:
            future.set_result(job())
        except Exception as error:
            future.set_exception(error)

    threading.Thread(target=run, daemon=True).start()
    return future


@functools.cache
def _library() -> Future[None]:
    def load() -> None:
        for module in ("jaxpool.app.screens.drawing", "jaxpool.tables.estimation", "jaxpool.tables.pairs"):
            importlib.import_module(module)
        _hear_warnings()

    return in_background(load)


def _hear_warnings() -> None:
    """The numerical layers give their notices as warnings. Each goes to the job on whose thread it arose."""
    usual = warnings.showwarning

    def show(message: Warning | str, category: type[Warning], filename: str, lineno: int, *_: object) -> None:
        if issubclass(category, Notice) and (heard := LISTENER.get()) is not None:
            heard.append(Remark(str(message)))
        else:
            usual(message, category, filename, lineno)

    vars(warnings)["showwarning"] = show


class Tab:
    def __init__(self, session: Session):
        self.session = session
        self.uploads = dict[str, bytes]()  # that are arriving together
        self.refused = ""  # why one of them was not taken
        self.downloads = dict[str, Callable[[], bytes]]()
        self._actions, self._changed = list[Mapping[str, object]](), asyncio.Event()
        self._loop, self._task = asyncio.get_running_loop(), asyncio.create_task(self._serve())

    def act(self, action: Mapping[str, object]) -> None:
        self._actions.append(action)
        self._changed.set()

    def close(self) -> None:
        self._task.cancel()
        self.uploads, self.downloads = {}, {}

    def _start(self, job: Callable[[], None]) -> None:
        def ended(_: object) -> None:
            with contextlib.suppress(RuntimeError):  # the server has stopped
                self._loop.call_soon_threadsafe(self._changed.set)

        # Each time, since threads that save and restore the filters in turns can leave the wrong ones.
        warnings.simplefilter("always", Notice)
        in_background(job).add_done_callback(ended)

    async def _serve(self) -> None:
        try:
            await asyncio.wrap_future(_library())
            await self._draw_on_change()
        except Exception:
            logging.getLogger("jaxpool").exception("The page could not be drawn.")
            await self.session.close()

    async def _draw_on_change(self) -> None:
        from jaxpool.app.screens.drawing import draw
        from jaxpool.app.screens.sharing import Downloads
        from jaxpool.app.visit import Visit

        visit, taken = Visit(self._start), 0
        while await self._changed.wait():
            self._changed.clear()
            actions, self._actions = self._actions, []
            for action in actions:
                if action.get("uploaded"):
                    visit.receive(self.uploads)
                elif "uploaded" in action:  # if one file of several was not taken, none is used
                    visit.stop(self.refused or _LOST)
                if "uploaded" in action:
                    self.uploads, self.refused = {}, ""
                visit.act(action)
            downloads, taken = Downloads(f"tab/{self.session.id}/files"), taken + len(actions)
            html, self.downloads = draw(visit, downloads).get_html_string(), downloads.files
            # The browser passes over a screen that lacks its latest action.
            await self.session.send_custom_message("draw", {"html": html, "taken": taken})
