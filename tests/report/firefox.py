"""Headless Firefox, driven through WebDriver BiDi, which it speaks without a separate driver."""

import itertools
import json
import re
import subprocess
from contextlib import contextmanager

from websockets.sync.client import connect

OFFLINE = {
    "network.dns.disabled": True,
    "network.captive-portal-service.enabled": False,
    "network.connectivity-service.enabled": False,
    "network.proxy.type": 0,
}
KEYS = {"Enter": "\ue007", "ArrowRight": "\ue014"}


class Tab:
    def __init__(self, socket):
        self._socket, self._numbers = socket, itertools.count()
        self._send("session.new", capabilities={})
        self._context = self._send("browsingContext.create", type="tab")["context"]
        self._send("browsingContext.setViewport", context=self._context, viewport={"width": 1280, "height": 800})

    def open(self, address):
        self._send("browsingContext.navigate", context=self._context, url=address, wait="complete")

    def text(self, selector, holding=""):
        """Waits until the element shows some text that holds this."""
        script = f"""new Promise(function poll(done) {{
            const node = document.querySelector({json.dumps(selector)});
            const text = node?.checkVisibility() ? node.textContent : "";
            text && text.includes({json.dumps(holding)}) ? done(text) : setTimeout(poll, 20, done);
        }})"""
        return self._evaluate(script)["value"]

    def press(self, keys):
        steps = [{"type": way, "value": KEYS.get(key, key)} for key in keys.split() for way in ("keyDown", "keyUp")]
        self._act({"type": "key", "id": "keyboard", "actions": steps})

    def click(self, selector):
        element = {"sharedId": self._evaluate(f"document.querySelector({json.dumps(selector)})")["sharedId"]}
        move = {"type": "pointerMove", "x": 0, "y": 0, "origin": {"type": "element", "element": element}}
        steps = [move, {"type": "pointerDown", "button": 0}, {"type": "pointerUp", "button": 0}]
        self._act({"type": "pointer", "id": "mouse", "actions": steps})

    def _act(self, source):
        self._send("input.performActions", context=self._context, actions=[source])

    def _evaluate(self, script):
        return self._send("script.evaluate", expression=script, target={"context": self._context}, awaitPromise=True)[
            "result"
        ]

    def _send(self, method, **params):
        self._socket.send(json.dumps({"id": next(self._numbers), "method": method, "params": params}))
        answer = json.loads(self._socket.recv(timeout=90))
        assert answer["type"] == "success", answer
        return answer["result"]


@contextmanager
def firefox(program, downloads):
    """Yields a tab."""
    profile = downloads / "profile"
    profile.mkdir()
    prefs = OFFLINE | {"browser.download.folderList": 2, "browser.download.dir": str(downloads)}
    prefs |= {"browser.download.alwaysOpenPanel": False, "dom.ipc.processPrelaunch.enabled": False}
    (profile / "user.js").write_text(
        "".join(f'user_pref("{key}", {json.dumps(value)});\n' for key, value in prefs.items())
    )
    command = [program, "--headless", "--no-remote", "--profile", profile, "--remote-debugging-port=0"]
    with subprocess.Popen(command, stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True) as process:
        try:
            address = next(found[0] for line in process.stderr if (found := re.search(r"ws://127\.0\.0\.1:\d+", line)))
            with connect(f"{address}/session", proxy=None, open_timeout=90) as socket:
                yield Tab(socket)
        finally:
            process.terminate()
