import base64
import html.parser
import io
import shutil
import subprocess

import matplotlib.image
import numpy as np
import pytest

from sparsechan.cli import main
from tests.recording.lte_signal import lte_samples, replay
from tests.recording.savers import noise, sigmf_pair

STEM = '<img src=x onerror="document.body.remove()"> & $é$ {{ 7 * 7 }}'
DESCRIPTION = "</p><script>document.body.remove()</script><b>bold</b>"
PLOTS = {"profile", "response", "latest", "snr", "constellation", "impulse", "map"}


class Page(html.parser.HTMLParser):
    def __init__(self, markup):
        super().__init__()
        self.elements, self.text = [], ""
        self.feed(markup)

    def handle_starttag(self, tag, attributes):
        self.elements.append((tag, dict(attributes)))

    def handle_data(self, data):
        self.text += data

    @property
    def images(self):
        return {attributes.get("id"): attributes["src"] for tag, attributes in self.elements if tag == "img"}


@pytest.fixture(scope="module")
def report(tmp_path_factory):
    folder = tmp_path_factory.mktemp("report")
    samples = np.vstack([lte_samples(), np.zeros_like(lte_samples()[:1])])
    paths, _ = sigmf_pair(folder, samples, stem=STEM, description=DESCRIPTION)
    assert replay(*paths, "--out", folder)[0] == 0
    return folder / "report.html"


def test_the_report_holds_its_plots_and_refers_to_nothing_else(report):
    page = Page(report.read_text(encoding="utf-8"))
    assert set(page.images) == PLOTS
    for source in page.images.values():
        pixels = matplotlib.image.imread(io.BytesIO(base64.b64decode(source.removeprefix("data:image/png;base64,"))))
        assert np.mean(np.ptp(pixels[..., :3], axis=2) > 0.2) > 0.002  # The axes are grey, and the data in colour.
    assert not any("href" in attributes for _, attributes in page.elements)
    for words in (
        "cell_id 77",
        "4 with a good checksum",
        "antenna 2 receives far less",
        "stretches of zeros",
        "of the MIB",
    ):
        assert words in page.text


@pytest.mark.skipif(not shutil.which("chromium"), reason="Chromium is not installed")
def test_chromium_shows_the_page_with_markup_as_text(report, tmp_path):
    offline = ["--disable-background-networking", "--disable-component-update", "--host-resolver-rules=MAP * ~NOTFOUND"]
    command = ["chromium", "--headless", "--no-sandbox", "--disable-gpu", f"--user-data-dir={tmp_path}", *offline]
    shot = [f"--screenshot={tmp_path}/page.png", "--window-size=1100,1600"]
    shown = subprocess.run(
        [*command, *shot, "--dump-dom", report.as_uri()], capture_output=True, check=True, timeout=120
    )
    page = Page(shown.stdout.decode())
    assert STEM in page.text and DESCRIPTION in page.text
    assert set(page.images) == PLOTS and not {"script", "b"} & {tag for tag, _ in page.elements}
    assert np.mean(np.ptp(matplotlib.image.imread(tmp_path / "page.png")[..., :3], axis=2) > 0.2) > 0.05


def test_without_a_signal_the_report_says_what_to_check(tmp_path):
    assert replay(*sigmf_pair(tmp_path, noise(1, 40_000))[0], "--out", tmp_path)[0] == 1
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert "No signal was found" in page.text and "--swap-iq" in page.text and not page.images


def test_bursts_get_no_delay_doppler_map(shared, tmp_path):
    recording = shared / "data/wifi-ht/dot11n_26mbps_radiated.ci16"
    assert main(["replay", str(recording), "--waveform", "wifi", "--rate", "20M", "--out", str(tmp_path)]) == 0
    page = Page((tmp_path / "report.html").read_text(encoding="utf-8"))
    assert set(page.images) == PLOTS - {"map"} and "5 (too few antennas)" in page.text
