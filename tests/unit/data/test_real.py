"""`ei.data.real`, against a server on this machine that stands in for GitHub."""

import hashlib
import os
import socket
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path

import pytest

import eels_inpaint as ei
from eels_inpaint.data import _real

CONTENT = bytes(range(256)) * 40
SOURCE = _real.Source("lab/maps", "abc123", "day 1/map #2.dm3", hashlib.sha256(CONTENT).hexdigest())
ADDRESS = "/lab/maps/abc123/day%201/map%20%232.dm3"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        self.server.requests.append(self.path)
        self.server.meanwhile()
        self.send_response(self.server.status)
        self.send_header("Content-Length", str(len(self.server.content)))
        self.end_headers()
        self.wfile.write(self.server.content[: self.server.cut_at])

    def log_message(self, *_):
        """Keep the tests' output clean."""


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The folder for downloads, which does not exist yet."""
    monkeypatch.setenv("EELS_INPAINT_DATA", str(tmp_path / "my data"))
    monkeypatch.setenv("no_proxy", "127.0.0.1")
    monkeypatch.setitem(_real.SOURCES, "example.dm3", SOURCE)
    return tmp_path / "my data"


@pytest.fixture(autouse=True)
def server(monkeypatch):
    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests = []
        server.status = 200
        server.content = CONTENT
        server.cut_at = None
        server.meanwhile = lambda: None
        monkeypatch.setattr(_real, "SERVER", f"http://127.0.0.1:{server.server_port}")
        thread = threading.Thread(target=server.serve_forever, kwargs={"poll_interval": 0.01})
        thread.start()
        yield server
        server.shutdown()
        thread.join()


def test_a_file_is_downloaded_once_under_either_name(server, folder):
    path = ei.data.real("example")
    assert path == folder / "example.dm3"
    assert path.read_bytes() == CONTENT
    assert ei.data.real("example.dm3") == path
    assert server.requests == [ADDRESS]
    assert os.listdir(folder) == ["example.dm3"]


def test_without_the_variable_it_goes_to_the_users_cache(folder, tmp_path, monkeypatch):
    monkeypatch.setenv("EELS_INPAINT_DATA", "")
    monkeypatch.setattr("pooch.os_cache", lambda name: tmp_path / "cache" / name)
    assert ei.data.real("example") == tmp_path / "cache" / "eels_inpaint" / "example.dm3"


def test_an_unknown_name_lists_the_valid_ones(server, folder):
    with pytest.raises(ValueError, match=r"Did you mean 'lsmo_line'.*cuzn, cuzn_haadf, .*strip, tiny"):
        ei.data.real("lsmo-line")
    with pytest.raises(TypeError, match="is a string"):
        ei.data.real(None)
    assert server.requests == []


@pytest.mark.parametrize(
    ("mishap", "kind", "message"),
    [
        ({"content": b"<html>Please log in</html>"}, ValueError, "hash differs"),
        ({"cut_at": 3000}, (OSError, ValueError), "Could not download|hash differs"),
        ({"status": 404}, OSError, "Could not download"),
    ],
    ids=["other content", "cut short", "not found"],
)
def test_a_bad_download_leaves_nothing(server, folder, mishap, kind, message):
    vars(server).update(mishap)
    with pytest.raises(kind, match=message):
        ei.data.real("example")
    assert os.listdir(folder) == []


def test_a_users_file_of_that_name_is_left_alone(server, folder):
    folder.mkdir()
    (folder / "example.dm3").write_text("mine")
    with pytest.raises(ValueError, match=r"example\.dm3 is not the file published"):
        ei.data.real("example")
    assert (folder / "example.dm3").read_text() == "mine"
    assert server.requests == []


def test_a_file_that_appears_during_the_download_is_left_alone(server, folder):
    server.meanwhile = lambda: (folder / "example.dm3").write_text("mine")
    with pytest.raises(ValueError, match="It was left as it is"):
        ei.data.real("example")
    assert [path.read_text() for path in folder.iterdir()] == ["mine"]


def test_two_processes_may_download_at_once(server, folder):
    server.meanwhile = lambda: (folder / "example.dm3").write_bytes(CONTENT)
    assert ei.data.real("example").read_bytes() == CONTENT


def test_with_no_network_the_error_names_the_address_and_the_folder(folder, monkeypatch):
    # A port that is ours, and on which nothing listens.
    with socket.socket() as closed:
        closed.bind(("127.0.0.1", 0))
        nowhere = f"http://127.0.0.1:{closed.getsockname()[1]}"
        monkeypatch.setattr(_real, "SERVER", nowhere)
        with pytest.raises(OSError, match="no network") as caught:
            ei.data.real("example")
    assert f"{nowhere}{ADDRESS} into {folder}" in str(caught.value)
    assert os.listdir(folder) == []


@pytest.mark.parametrize("name", _real.SOURCES)
def test_a_published_file_has_its_hash(shared, server, name, request):
    # The copy is looked for before `folder` changes the variable.
    server.content = (shared / name).read_bytes()
    request.getfixturevalue("folder")
    assert ei.data.real(Path(name).stem).read_bytes() == server.content


def test_the_manual_credits_every_file():
    credits = (Path(__file__).parents[3] / "docs" / "citing.md").read_text(encoding="utf-8")
    for name, source in _real.SOURCES.items():
        (row,) = [line for line in credits.splitlines() if line.startswith("|") and f"`{name}`" in line]
        assert source.repository in row
