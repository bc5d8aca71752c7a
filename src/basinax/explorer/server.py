"""The explorer's server. It listens on loopback, and answers only its own page."""

import asyncio
import functools
import threading
import webbrowser
from typing import Any

from bokeh.application import Application
from bokeh.application.handlers import FunctionHandler
from bokeh.server.server import BaseServer
from bokeh.server.tornado import BokehTornado
from tornado import httpserver, ioloop, netutil, web

from ..errors import InputError, whole
from ..models.model import Model, as_model
from .page import build


def explore(model: Model, *, port: int = 0, browser: bool = True) -> None:
    """Serve a local page with sliders, a basin map and a regime map, until Ctrl-C. A notebook does not wait for it.

    Parameters
    ----------
    model : Model
    port : int
        By default any that is free. The page's address is printed.
    browser : bool
        Whether to open it.
    """
    serve(as_model(model), "MODEL", port, browser)


class _Application(BokehTornado):
    hosts: list[str]

    def find_handler(self, request: Any, **more: Any) -> Any:
        """Another site's page could reach loopback through the user's browser, or through a name of its own."""
        origin = request.headers.get("Origin", f"http://{request.host}")
        if request.host not in self.hosts or origin not in [f"http://{host}" for host in self.hosts]:
            return self.get_handler_delegate(request, web.ErrorHandler, {"status_code": 403})
        return super().find_handler(request, **more)


def serve(model: Model, source: str, port: int, browser: bool) -> None:
    try:
        if whole(port, "The port", 0) >= 2**16:
            raise InputError(f"A port is below {2**16}, and {port} is not.")
        sockets = netutil.bind_sockets(port, "127.0.0.1")
    except OSError as error:
        raise InputError(f"Cannot listen on port {port}: {error.strerror}. Choose another --port.") from None
    hosts = [f"{name}:{sockets[0].getsockname()[1]}" for name in ("127.0.0.1", "localhost")]

    async def run() -> None:
        page = Application(FunctionHandler(functools.partial(build, model, source)))
        application = _Application(page, extra_websocket_origins=hosts)
        application.hosts, listener = hosts, httpserver.HTTPServer(application)
        BaseServer(ioloop.IOLoop.current(), application, listener).start()
        listener.add_sockets(sockets)
        await asyncio.Event().wait()

    (thread := threading.Thread(target=lambda: asyncio.run(run()), daemon=True)).start()
    print(f"The explorer is at http://{hosts[0]}/", flush=True)
    if browser:
        webbrowser.open(f"http://{hosts[0]}/")
    try:
        asyncio.get_running_loop()
    except RuntimeError:
        thread.join()
