import hashlib
import http.server
import threading

import pytest

from fitpop import datasets
from fitpop._core import limits as _limits
from fitpop._core.errors import DataError, SettingError
from fitpop.datasets import _bundled

CONTENT = b"day,cases\n1,3\n"
SHA256 = hashlib.sha256(CONTENT).hexdigest()


def test_bundled_tables():
    niamey = datasets.load("niamey_biweekly")
    assert list(niamey) == ["biweek", "district_1", "district_2", "district_3"]
    assert niamey["biweek"].tolist() == list(range(1, 17))
    assert niamey.loc[niamey["district_3"].isna(), "biweek"].tolist() == [5]
    assert datasets.load("boarding_school").max().to_dict() == {"day": 14, "in_bed": 293}
    assert datasets.load("hare_lynx").iloc[-1].tolist() == [1920, 24.7, 8.6]


def test_an_unknown_name_gives_the_nearest():
    with pytest.raises(SettingError, match="Did you mean 'hare_lynx'"):
        datasets.load("hare-lynx")


def test_an_installed_package_uses_its_own_copy(tmp_path, monkeypatch):
    (tmp_path / "data").mkdir()
    monkeypatch.setattr(_bundled, "_PACKAGE", tmp_path / "fitpop")
    assert datasets.folder() == tmp_path / "fitpop" / "_data"


@pytest.fixture
def server(tmp_path, monkeypatch):
    monkeypatch.setenv("FITPOP_CACHE_DIR", str(tmp_path))
    monkeypatch.setenv("no_proxy", "127.0.0.1")

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_GET(self):
            self.server.requests += 1
            if self.path == "/hang-up":
                return
            self.send_response(200 if self.path == "/cases.csv" else 404)
            self.end_headers()
            self.wfile.write(CONTENT)

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.requests, server.url = 0, f"http://127.0.0.1:{server.server_port}"
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        yield server
        server.shutdown()


def test_a_file_is_downloaded_once_and_again_when_damaged(server, tmp_path):
    url = f"{server.url}/cases.csv"
    file = datasets.download(url, SHA256)
    assert file.is_relative_to(tmp_path)
    assert datasets.download(url, SHA256.upper()) == file
    assert server.requests == 1
    file.write_bytes(b"damaged")
    assert datasets.download(url, SHA256).read_bytes() == CONTENT


@pytest.mark.parametrize(
    ("path", "sha256", "cause"),
    [("cases.csv", "0" * 64, "hash"), ("absent", SHA256, "404"), ("hang-up", SHA256, "reached")],
)
def test_a_failure_says_how_to_supply_the_file(server, tmp_path, path, sha256, cause):
    with pytest.raises(DataError, match=f"{cause}.*--data FILE.*data="):
        datasets.download(f"{server.url}/{path}", sha256)
    assert not [file for file in tmp_path.rglob("*") if file.is_file()]


def test_a_download_stops_at_the_limit_on_size(server, monkeypatch):
    monkeypatch.setattr(_limits, "FILE_BYTES", 5)
    with pytest.raises(DataError, match="limit"):
        datasets.download(f"{server.url}/cases.csv", SHA256)


def test_only_web_addresses_and_whole_hashes_are_taken(server, tmp_path):
    with pytest.raises(SettingError, match="https://"):
        datasets.download((tmp_path / "cases.csv").as_uri(), SHA256)
    with pytest.raises(SettingError, match="sha256"):
        datasets.download(f"{server.url}/cases.csv", "abc")
    assert server.requests == 0
