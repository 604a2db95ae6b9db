"""A server of the tests' own on 127.0.0.1, and a user of it in Chromium."""

import contextlib
import os
import re
import shutil
import subprocess
import sys
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

ROOT = Path(__file__).parents[2]
PATIENCE = 240_000  # milliseconds: the first answer of each kind compiles, perhaps on a busy machine
CHROMIUM = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
_QUIET = ["--disable-gpu", "--disable-quic", "--disable-background-networking", "--disable-component-update"]


@contextlib.contextmanager
def serving(folder, errors=None, **variables):
    """The address of a new server, whose working and temporary folder is `folder`."""
    environment = os.environ | {"TMPDIR": str(folder), "PYTHONPATH": str(ROOT)} | variables
    command = [sys.executable, "-m", "jaxpool", "app", "--no-browser"]
    with subprocess.Popen(
        command, cwd=folder, env=environment, stdout=subprocess.PIPE, stderr=errors, text=True
    ) as server:
        try:
            yield re.search(r"http://127\.0\.0\.1:\d+/", server.stdout.readline())[0]
        finally:
            server.terminate()


@contextlib.contextmanager
def chromium():
    expect.set_options(timeout=PATIENCE)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=CHROMIUM, args=_QUIET, timeout=PATIENCE)


class User:
    """Finds things as a person does, by their labels."""

    def __init__(self, context, address):
        self.page, self.requests, self.faults = context.new_page(), [], []
        self.page.set_default_timeout(PATIENCE)
        self.page.on("request", lambda request: self.requests.append(request.url))
        self.page.on("websocket", lambda socket: self.requests.append(socket.url))
        self.page.on("pageerror", lambda error: self.faults.append(str(error)))
        self.page.on("console", lambda x: x.type == "error" and self.faults.append(x.text))
        self.page.goto(address)

    def wait(self):
        self.page.wait_for_selector("body:not(:has(#waiting:not(:empty), .working)), #gone:not([hidden])")
        assert self.page.locator("#gone").is_hidden()
        return self

    def upload(self, *paths):
        self.page.get_by_label("Choose files").set_input_files(paths)
        return self.wait()

    def press(self, words):
        self.page.get_by_role("button", name=re.compile(rf"^(\d ?)?{re.escape(words)}")).click()
        return self.wait()

    def field(self, label):
        return self.page.get_by_label(label, exact=True)

    def choose(self, label, option):
        self.field(label).select_option(label=option)
        return self.wait()

    def type(self, label, text):
        self.field(label).fill(text)
        self.field(label).press("Enter")
        return self.wait()

    def pick(self, question, answer):
        self.page.get_by_role("group", name=question).get_by_role("radio", name=answer).check()
        return self.wait()

    def unfold(self, title):
        self.page.locator("summary", has_text=title).click()
        return self

    def to_results(self):
        return self.press("Next: check what was read").press("Next: see the results")

    def text(self, selector="main"):
        return " ".join(self.page.locator(selector).inner_text().split())

    def shown(self, which):
        """The "command" or the "python"."""
        return self.page.locator(f"#{which}").text_content()

    def download(self, label):
        with self.page.expect_download() as download:
            self.page.get_by_role("link", name=label).click()
        return Path(download.value.path()).read_bytes()
