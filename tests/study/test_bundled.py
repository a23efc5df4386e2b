"""The bundled studies are the reference problems, and fetch only what they should."""

import functools
import hashlib
import http.server
import re
import threading

import pytest

import fitpop as fp
from fitpop.cli import main
from fitpop.study import _files as _locate


@pytest.fixture(autouse=True)
def loopback_only(monkeypatch, tmp_path):
    download = fp.datasets.download

    def guarded(url, sha256):
        assert url.startswith("http://127.0.0.1:")
        with monkeypatch.context() as patch:
            patch.setenv("FITPOP_CACHE_DIR", str(tmp_path / "cache"))
            patch.setenv("no_proxy", "127.0.0.1")
            return download(url, sha256)

    monkeypatch.setattr(fp.datasets, "download", guarded)


@pytest.mark.parametrize(
    ("name", "data", "params", "minimum"),
    [
        ("niamey", None, {"beta": 0.647109, "gamma": 0.601591}, 720_687.11),
        ("niamey-weekly", "niamey.csv", {"beta": 0.907308, "gamma": 0.861581}, 545_163.16),
        ("niamey-weekly", "niamey.rda", {"beta": 0.907308}, 545_163.16),
        ("niamey-weekly", "niamey_r_semicolon.csv", {"beta": 0.907308}, 545_163.16),
        ("niamey-incidence", "niamey.rda", {"beta": 0.11939, "N": 15_325.5}, 182.48676),
        ("boarding-school", None, {"beta": 1.663663, "gamma": 0.444342}, 4_209.613),
    ],
)
@pytest.mark.filterwarnings("ignore::fitpop.FitpopWarning")
def test_a_bundled_study_reaches_the_reference_fit(request, name, data, params, minimum):
    file = data and request.getfixturevalue("reference_data") / data
    problem = fp.load_study(name, data=file)
    fit = fp.fit(problem)
    assert problem.notes
    assert fit.objective == pytest.approx(minimum, rel=1e-6)
    assert {name: fit.params[name] for name in params} == pytest.approx(params, rel=1e-4)


def test_hare_and_lynx_has_the_priors_of_the_reference():
    priors = {name: param.prior for name, param in fp.load_study("hare-lynx").free.items()}
    assert (priors["gamma"].mean(), priors["delta"].std()) == (1, 0.05)
    assert priors["lynx0"].median() == pytest.approx(10)
    assert priors["sigma_hare"].median() == pytest.approx(0.36787944)


@pytest.fixture
def served(tmp_path):
    """The weekly study, pointed at a made-up table on a server of our own."""
    (site := tmp_path / "site").mkdir()
    table = b"absweek,cases_1,cases_2,cases_3\n1,11,0,0\n2,20,1,2\n3,30,4,5\n"
    (site / "weekly.csv").write_bytes(table)
    requests = []

    class Handler(http.server.SimpleHTTPRequestHandler):
        def log_request(self, *_):
            requests.append(self.path)

        def log_error(self, *_):
            pass

    server = http.server.HTTPServer(("127.0.0.1", 0), functools.partial(Handler, directory=site))
    threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
    text = _locate.bundled()["niamey-weekly"].read_text()
    text = re.sub('url = ".*"', f'url = "http://127.0.0.1:{server.server_port}/weekly.csv"', text)
    text = re.sub('sha256 = ".*"', f'sha256 = "{hashlib.sha256(table).hexdigest()}"', text)
    (study := tmp_path / "niamey-weekly.toml").write_text(text)
    yield study, site / "weekly.csv", requests
    server.shutdown()
    server.server_close()


def test_a_bundled_study_downloads_once(served, monkeypatch):
    study, _, requests = served
    monkeypatch.setattr(fp.datasets, "folder", lambda: study.parent)
    for _ in range(2):
        assert fp.load_study("niamey-weekly").predict()["observed"].tolist() == [11, 23, 39]
    assert requests == ["/weekly.csv"]


@pytest.mark.parametrize(("content", "cause"), [(None, "404"), (b"absweek\n1\n", "SHA-256")])
def test_a_failed_download_says_how_to_supply_the_file(served, monkeypatch, capsys, content, cause):
    study, file, _ = served
    monkeypatch.setattr(fp.datasets, "folder", lambda: study.parent)
    file.write_bytes(content) if content else file.unlink()
    assert main(["fit", "niamey-weekly"]) == 1
    out, err = capsys.readouterr()
    assert not out
    assert re.search(f"{cause}.*--data FILE", err.splitlines()[-1])


def test_another_study_fetches_only_when_allowed(served):
    study, file, requests = served
    with pytest.raises(fp.SettingError, match="asks to download .*127.0.0.1.*--download"):
        fp.load_study(study)
    assert len(fp.load_study(study, data=file).data) == 3
    assert not requests
    assert len(fp.load_study(study, download=True).data) == 3
