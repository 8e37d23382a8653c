import shutil
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest
from numpy.testing import assert_array_equal

from qfactor_cli.errors import InputError
from qfactor_cli.provenance.fingerprint import fingerprint
from tests.io.support import FORMATS, FORMS, PLAIN, arrays, read, write


@pytest.fixture(params=["ranges", "whole files"])
def url(request, tmp_path, monkeypatch):
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self):
            path = tmp_path / self.path[1:]
            if not path.is_file():
                self.send_error(404)
                return
            data = path.read_bytes()
            self.send_response(206 if request.param == "ranges" else 200)
            if request.param == "ranges":
                first, last = map(int, self.headers["Range"].removeprefix("bytes=").split("-"))
                self.send_header("Content-Range", f"bytes {first}-{last}/{len(data)}")
                data = data[first : last + 1]
            self.send_header("Content-Length", str(len(data)))
            self.end_headers()
            self.wfile.write(data)

        def log_message(self, *arguments):
            pass

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        thread = threading.Thread(target=server.serve_forever, args=[0.01])
        thread.start()
        yield f"http://127.0.0.1:{server.server_port}"
        server.shutdown()
        thread.join()


def test_every_format_is_read_from_a_server(url, tmp_path):
    names = [write(tmp_path / f"a.{suffix}", mode="copy").name for suffix in FORMATS]
    shutil.copy(FORMS / "rntuple.root", tmp_path)
    threads = set(threading.enumerate())
    for name in [*names, "rntuple.root", "a.root:events"]:
        assert_array_equal(read(f"{url}/{name}", "mass", threads=2), arrays(PLAIN)["mass"])
    assert fingerprint(f"{url}/a.root") == "sampled:" + fingerprint(str(tmp_path / "a.root"))
    assert set(threading.enumerate()) <= threads


def test_a_missing_file_is_named(url):
    with pytest.raises(InputError, match=r"absent\.root.*404"):
        read(f"{url}/absent.root", "mass")
