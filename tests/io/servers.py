"""Servers on loopback that can be made to fail."""

import os
import select
import shutil
import socket
import socketserver
import subprocess
import tempfile
import threading
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from importlib.util import find_spec
from pathlib import Path

import pytest

from tests.run.support import wait_until


@contextmanager
def serving(server):
    server.daemon_threads, server.ended = False, threading.Event()
    with server:
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        try:
            yield server
        finally:
            server.ended.set()
            server.shutdown()
            thread.join()


class _Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        server = self.server
        server.requests += 1
        fault, path = server.fault(server.requests), server.folder / self.path[1:]
        if fault == "silence":
            server.ended.wait()
        elif isinstance(fault, tuple):
            self._answer(*fault, b"")
        elif not path.is_file():
            self.send_error(404)
        elif fault != "hang up":
            data, headers = path.read_bytes(), {}
            server.downloads += "Range" not in self.headers
            if server.has_ranges and "Range" in self.headers and fault != "whole":
                first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
                size = "*" if fault == "no size" else len(data)
                headers["Content-Range"] = f"bytes {first}-{last}/{size}"
                data = data[first : last + 1]
            status = 206 if headers else 200
            if etag := server.etag(server.requests):
                headers["ETag"] = f'"{etag}"'
            self._answer(status, headers, data, cut=fault == "cut")

    def _answer(self, status, headers, data, cut=False):
        self.send_response(status)
        for name, value in (headers | {"Content-Length": len(data)}).items():
            self.send_header(name, value)
        with suppress(ConnectionError):
            self.end_headers()
            self.wfile.write(data[: len(data) // 2] if cut else data)

    def log_message(self, *arguments):
        pass


def http_server(folder, has_ranges=True):
    """Its `fault`, given a request's number, may return `silence`, `hang up`, `cut`, `whole`,
    `no size`, or a status with headers. Its `etag` is given that number too."""
    server = ThreadingHTTPServer(("127.0.0.1", 0), _Handler)
    server.folder, server.has_ranges, server.requests = folder, has_ranges, 0
    server.fault, server.url = lambda _: None, f"http://127.0.0.1:{server.server_port}"
    server.etag, server.downloads = lambda _: None, 0
    return serving(server)


class _Relay(socketserver.BaseRequestHandler):
    def handle(self):
        relay = self.server
        with suppress(OSError), socket.create_connection(relay.target) as far:
            while not relay.ended.is_set():
                for end in select.select([far, self.request], [], [], 0.02)[0]:
                    data = end.recv(1 << 20)
                    relay.moved += len(data) * (end is far)
                    if not data or (fault := relay.fault(relay.moved)) == "hang up":
                        return
                    if fault == "silence":
                        relay.ended.wait()
                    (self.request if end is far else far).sendall(data)


def relay_to(port):
    """It counts the bytes `moved` from that port. Its `fault`, given that count, may return
    `silence` or `hang up`."""
    relay = socketserver.ThreadingTCPServer(("127.0.0.1", 0), _Relay)
    relay.target, relay.moved, relay.fault = ("127.0.0.1", port), 0, lambda _: None
    relay.url = f"root://127.0.0.1:{relay.server_address[1]}"
    return serving(relay)


@contextmanager
def xrootd_server():
    """A real one. Gives the folder that it serves, and its port."""
    if not shutil.which("xrootd") or not find_spec("XRootD"):
        ending = pytest.fail if os.environ.get("QFACTOR_REQUIRE_XROOTD") else pytest.skip
        ending("XRootD's server or client is not installed")
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        port = free.getsockname()[1]
    # The server will not run as root, and pytest's own folders are closed to other users.
    with tempfile.TemporaryDirectory(prefix="xrootd-", dir="/tmp") as name:
        (home := Path(name)).chmod(0o777)
        (home / "files").mkdir()
        settings = f"oss.localroot {home}/files\nall.export / r/o\nxrd.allow host localhost\n"
        (home / "settings").write_text(f"{settings}all.adminpath {home}\nall.pidpath {home}\n")
        command = ["xrootd", "-p", str(port), "-c", "settings", "-l", "log", "-I", "v4"]
        user = ["-R", "nobody"] if os.geteuid() == 0 else []
        with subprocess.Popen([*command, *user], cwd=home) as server:

            def is_listening():
                assert server.poll() is None, (home / "log").read_text()
                with socket.socket() as probe:
                    return probe.connect_ex(("127.0.0.1", port)) == 0

            try:
                wait_until(is_listening)
                yield home / "files", port
            finally:
                server.kill()
