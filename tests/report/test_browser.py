"""The report in a real browser, wide and narrow."""

import html
import json
import os
import re
import shutil
import subprocess

import pytest

pytestmark = pytest.mark.slow

WIDTHS = (1280, 390)
FLAGS = (
    "--headless",
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--host-resolver-rules=MAP * ~NOTFOUND",
)
# A headless window cannot be as narrow as a phone, but a frame can.
MEASURE = """<pre id="found"></pre><script>
onload = () => found.textContent = JSON.stringify([...document.querySelectorAll("iframe")].map(
  frame => {
    const page = frame.contentDocument, width = page.documentElement.clientWidth;
    const all = selector => [...page.querySelectorAll(selector)];
    const isOut = part => !part.parentElement.closest(".scroll") &&
      (part.getBoundingClientRect().right > width + 1 || part.getBoundingClientRect().left < 0);
    return {
      excess: page.documentElement.scrollWidth - width,
      out: all("body *").filter(isOut).map(part => part.tagName),
      images: all("img").length,
      broken: all("img").filter(image => !image.naturalWidth).length,
      narrowest: Math.min(...all("img").map(image => image.width)),
      scrolling: all(".scroll").filter(box => box.scrollWidth > box.clientWidth + 1).length,
      scripts: page.scripts.length,
      heading: page.querySelector("h1").textContent,
    };
  }));
</script>"""
FAULTY = '<!DOCTYPE html><h1 style="width: 600px">Wide</h1><img src="data:image/png;base64,AAAA">'


@pytest.fixture(scope="module")
def measured(full_report, tmp_path_factory):
    """What Chromium finds in the report at each width, and in a faulty page."""
    browser = next(filter(None, map(shutil.which, ("chromium", "chromium-browser"))), None)
    if browser is None:
        pytest.skip("Chromium is not on PATH")
    report = full_report.read_text("utf-8")
    pages = {width: (width, report) for width in WIDTHS} | {"faulty": (390, FAULTY)}
    frames = (
        f'<iframe style="border: 0; width: {width}px" srcdoc="{html.escape(page)}"></iframe>'
        for width, page in pages.values()
    )
    folder = tmp_path_factory.mktemp("browser")
    host = folder / "frames.html"
    host.write_text(f'<!DOCTYPE html><meta charset="utf-8">{MEASURE}{"".join(frames)}', "utf-8")
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [browser, *FLAGS, *as_root, f"--user-data-dir={folder / 'profile'}", "--dump-dom"]
    run = subprocess.run(
        [*command, host.as_uri()], capture_output=True, encoding="utf-8", timeout=180, check=False
    )
    found = re.search('<pre id="found">(.+?)</pre>', run.stdout)
    assert found, run.stderr
    return dict(zip(pages, json.loads(html.unescape(found[1])), strict=True))


@pytest.mark.parametrize("width", WIDTHS)
def test_images_load_and_nothing_overflows(measured, full_report, width):
    page = measured[width]
    assert page["images"] == full_report.read_text("utf-8").count("<img ") >= 17
    assert page["broken"] == 0
    assert page["narrowest"] >= 330
    assert (page["excess"], page["out"]) == (0, [])


def test_only_a_narrow_page_has_tables_that_scroll(measured):
    assert measured[1280]["scrolling"] == 0 < measured[390]["scrolling"]


def test_markup_in_a_title_is_shown_as_it_was_typed(measured, markup):
    assert measured[390]["heading"] == markup
    assert measured[390]["scripts"] == 0


def test_the_checks_find_the_faults_of_a_faulty_page(measured):
    page = measured["faulty"]
    assert page["broken"] == 1
    assert page["excess"] > 0
    assert "H1" in page["out"]
