import html
import os
import re
import shutil
from functools import cache

import numpy as np
import pytest
from support.results import AWKWARD, dataset, long_run
from support.runs import dataset_from_documents

from libs_bluesky.output.report import pictures, render_report


@cache
def page(kind):
    return render_report(dataset(kind))


def text_of(markup):
    return " ".join(html.unescape(re.sub(r"<[^>]*>", " ", markup)).split())


@pytest.fixture
def undrawn(monkeypatch):
    """Build the figures but spare their drawing, which takes most of the time."""
    monkeypatch.setattr(pictures, "_url", lambda figure: "x" * 200_000)


@pytest.fixture(scope="module")
def browser(tmp_path_factory):
    chromium, driver = shutil.which("chromium") or shutil.which("google-chrome"), shutil.which("chromedriver")
    if not (chromium and driver):
        pytest.skip("Chromium and chromedriver are not installed")
    from selenium import webdriver

    options = webdriver.ChromeOptions()
    options.binary_location = chromium
    quiet = "gpu", "quic", "background-networking", "component-update", "sync"
    flags = ["headless", "no-first-run", *(f"disable-{name}" for name in quiet), "window-size=1200,1000"]
    flags += [f"user-data-dir={tmp_path_factory.mktemp('profile')}"]
    flags += ["no-sandbox"] * (hasattr(os, "geteuid") and os.geteuid() == 0)
    for flag in flags:
        options.add_argument(f"--{flag}")
    options.set_capability("goog:loggingPrefs", {"browser": "ALL"})
    with webdriver.Chrome(options, webdriver.ChromeService(driver)) as opened:
        yield opened


@pytest.mark.parametrize(
    ("kind", "delays"),
    [("sweep", ["100 ns", "400 ns", "2 µs"]), ("spectrometer", ["500 ns", "2 µs", "500 ns", "2 µs"])],
)
def test_the_slider_in_a_browser(kind, delays, browser, tmp_path):
    from selenium.webdriver import Keys

    path = tmp_path / "report.html"
    path.write_text(page(kind), encoding="utf-8")
    browser.get(path.as_uri())
    seen = []
    for delay in delays:
        (picture,) = [
            one for one in browser.find_elements("css selector", ".slide img") if one.is_displayed()
        ]
        assert browser.find_element("id", "delay-shown").text == delay
        assert picture.get_attribute("alt").endswith(delay)
        seen.append(picture.get_attribute("src"))
        browser.find_element("id", "delay").send_keys(Keys.ARROW_RIGHT)
    assert len(set(seen)) == len(delays)
    assert browser.execute_script("return [...document.images].every(image => image.naturalWidth > 300)")
    assert browser.execute_script("return performance.getEntriesByType('resource').length") == 0
    assert browser.get_log("browser") == []
    assert browser.find_element("tag name", "h1").text == "Scan 1: " + AWKWARD.replace("\x00", "\\x00")
    assert browser.find_elements("tag name", "b") == []


def test_it_says_what_was_measured_and_how_to_repeat_it():
    run, text = dataset("sweep"), text_of(page("sweep"))
    for fact in (
        "Gate delay 100 ns to 2 µs (3 delays)",
        "Pixel at the plume 50 µm",
        "Aperture Parallel rays",
        "400 ns 1 0.33",
        f"reduced χ² is {np.median(run.chi2):.3g} at the median",
        "No frame is flagged",
        f"libs-bluesky replay {run.attrs['uid']}",
        "method joint",
        f"numpy {np.__version__}",
    ):
        assert fact in text
    assert all(link.startswith("data:") for link in re.findall(r'(?:src|href)="([^"]*)', page("sweep")))


def test_it_gives_the_diagnostics():
    text, first = text_of(page("spectrometer")), dataset("spectrometer").isel(frame=0, r=0)
    row = re.search(r"cm⁻³\) 500 ns (\d+) ± (\d+) ± (\d+) ([\d.]+) ± ([\d.]+)", text)
    kelvins = first.temperature, first.temperature_sigma, first.temperature_sigma_atomic
    expected = [*kelvins, first.electron_density / 1e16, first.electron_density_sigma / 1e16]
    np.testing.assert_allclose([float(number) for number in row.groups()], expected, rtol=0.05)
    assert "No spectral response curve" in text


def test_flagged_frames_are_listed_and_can_be_seen(undrawn):
    text = text_of(page("troubled"))
    assert "3 of 4 frames are flagged" in text
    assert "failed The frame could not be reconstructed. The frame is 3 x 3 pixels" in text
    assert "the result there is an estimate. 1 3" in text
    assert re.findall(r'data-delay="([^"]*)', page("troubled")) == ["50 ns", "100 ns", "400 ns", "2 µs"]


def test_one_frame_of_an_aborted_scan_with_no_gate(undrawn):
    markup = render_report(dataset("unknown gates").isel(frame=1).assign_attrs(raw_status="abort"))
    assert "Gate delay unknown" in text_of(markup)
    assert "The scan did not end normally" in markup
    assert 'type="range"' not in markup


def test_a_run_with_no_result(undrawn):
    assert "does not record its pixel size" in page("all failed")


def test_a_long_run_stays_small(undrawn):
    markup = render_report(dataset_from_documents(list(long_run(600))))
    delays = re.findall(r'data-delay="([\d.]+)', markup)
    assert len(markup) < 4e6
    assert len(delays) >= 10
    assert float(delays[0]) == 100
    assert float(delays[-1]) > 690
