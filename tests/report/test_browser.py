"""The HTML report in a real browser, driven over a pipe by the DevTools protocol."""

import json
import os
import select
import shutil
import subprocess
from itertools import count

import pytest

NAMES = ("chromium", "chromium-browser", "google-chrome")
CHROMIUM = next(filter(None, map(shutil.which, NAMES)), None)
PATIENCE = 120  # Seconds, so that a browser that hangs fails the test.
FLAGS = [
    "--headless",
    "--no-sandbox",  # Which a container does not allow.
    "--disable-gpu",
    "--disable-dev-shm-usage",
    "--no-first-run",
    "--no-proxy-server",
    "--disable-background-networking",
    "--disable-component-update",
    "--host-resolver-rules=MAP * ~NOTFOUND",
    "--remote-debugging-pipe",
]

pytestmark = [
    pytest.mark.xdist_group("document"),
    pytest.mark.skipif(not CHROMIUM or os.name != "posix", reason="needs chromium and POSIX pipes"),
]


class Browser:
    def __init__(self, process):
        self.events, self._process, self._unread = [], process, b""
        self._numbers, self._session = count(1), {}
        tab = self.ask("Target.createTarget", url="about:blank")
        self._session = self.ask("Target.attachToTarget", **tab, flatten=True)
        for domain in ("Page", "Network", "Log"):
            self.ask(f"{domain}.enable")

    def ask(self, method, **params):
        number = next(self._numbers)
        message = {"id": number, "method": method, "params": params} | self._session
        self._process.stdin.write(json.dumps(message).encode() + b"\0")
        while (reply := self._read()).get("id") != number:
            pass
        return reply["result"]

    def open(self, path):
        self.ask("Page.navigate", url=path.as_uri())
        while self.value("location.protocol + document.readyState") != "file:complete":
            pass
        self.value("document.fonts.ready.then(() => true)")

    def resize(self, width):
        size = {"width": width, "height": 900, "deviceScaleFactor": 1, "mobile": False}
        self.ask("Emulation.setDeviceMetricsOverride", **size)

    def value(self, code):
        reply = self.ask("Runtime.evaluate", expression=code, returnByValue=True, awaitPromise=True)
        assert "exceptionDetails" not in reply, reply
        return reply["result"]["value"]

    def each(self, selector, code):
        every = f"[...document.querySelectorAll({selector!r})]"
        return self.value(f"Promise.all({every}.map(async it => {code}))")

    def heard(self, method):
        return [event["params"] for event in self.events if event.get("method") == method]

    def _read(self):
        while b"\0" not in self._unread:
            assert select.select([self._process.stdout], [], [], PATIENCE)[0], "chromium hangs"
            more = self._process.stdout.read(1 << 20)
            assert more, "chromium has stopped"
            self._unread += more
        message, _, self._unread = self._unread.partition(b"\0")
        self.events.append(json.loads(message))
        return self.events[-1]


@pytest.fixture(scope="module")
def browser(stress, tmp_path_factory):
    profile = f"--user-data-dir={tmp_path_factory.mktemp('profile')}"
    # Chromium listens on descriptor 3 and answers on 4.
    command = ["sh", "-c", 'exec "$@" 3<&0 4>&1 </dev/null >/dev/null 2>&1', "sh", CHROMIUM]
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "bufsize": 0}
    with subprocess.Popen([*command, *FLAGS, profile], **pipes) as process:
        try:
            browser = Browser(process)
            browser.open(stress.folder / "report.html")
            yield browser
        finally:
            process.terminate()


def test_page_asks_for_nothing_but_itself(browser, stress):
    asked = [event["request"]["url"] for event in browser.heard("Network.requestWillBeSent")]
    assert [url for url in asked if not url.startswith("data:")] == [
        (stress.folder / "report.html").as_uri()
    ]
    assert browser.heard("Log.entryAdded") == []  # Where a request that is blocked would show.


def test_formulas_are_laid_out_and_their_tex_is_hidden(browser):
    gap = (
        "it.children[1].getBoundingClientRect().top - it.children[0].getBoundingClientRect().bottom"
    )
    (below,) = browser.each("mfrac", gap)
    assert below > 0
    assert set(browser.each("annotation", "it.getBoundingClientRect().width")) == {0}


def test_images_are_decoded_and_described(browser):
    ((width, alt),) = browser.each("img", "(await it.decode(), [it.naturalWidth, it.alt])")
    assert width > 600
    assert alt == (
        "Losses by year. A chart. Horizontal axis: Year. Vertical axis: Loss (EUR). "
        "Series: Observed and Fitted."
    )


def test_navigation_leads_to_every_chapter_and_section(browser):
    browser.resize(1400)
    targets = browser.each("nav a", "(it.click(), document.querySelector(':target').textContent)")
    assert targets == browser.each("h1, h2", "it.textContent")
    assert targets == browser.each("nav a", "it.checkVisibility() && it.textContent")
    assert browser.value("scrollY") > 1000


def test_code_is_folded_away(browser):
    assert set(browser.each("details", "it.open")) == {False}
    assert "secret_module" in browser.value("document.body.textContent")
    assert "secret_module" not in browser.value("document.body.innerText")


@pytest.mark.parametrize("width", [320, 768, 1400])
def test_page_does_not_scroll_sideways(browser, width):
    browser.resize(width)
    assert browser.value("document.documentElement.scrollWidth") <= width
    assert max(browser.each("caption, img", "it.getBoundingClientRect().right")) <= width
