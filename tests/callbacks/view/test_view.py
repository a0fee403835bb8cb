"""The live view on a canvas with no window. tests/cli/test_window.py runs it on a real one."""

import gc
import json
import sys
import threading
import tracemalloc
from types import SimpleNamespace

import matplotlib as mpl
import numpy as np
import pytest
from matplotlib.backend_bases import KeyEvent
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure
from matplotlib.text import Text
from support.results import dataset, derived, long_run, raw
from support.runs import BIAS, PIXEL, dark, light, raw_run, reconstructed, send, shot

from libs_bluesky import attach
from libs_bluesky.callbacks.view import LiveView, live
from libs_bluesky.output.figures.dashboard import SIZE, Dashboard
from libs_bluesky.output.figures.pictures import Scale


class Screen:
    """Notes on which thread it is asked to draw."""

    interactive = True

    def __init__(self):
        self.figure = FigureCanvasAgg(Figure(SIZE)).figure
        self.is_open = True
        self.threads = []

    def present(self, title):
        self.threads.append(threading.current_thread())

    def respond(self):
        pass

    def close(self):
        self.is_open = False


@pytest.fixture
def screens(monkeypatch):
    opened = []
    monkeypatch.setattr(live, "open_screen", lambda _: opened.append(Screen()) or opened[-1])
    return opened


def in_background(documents, view):
    thread = threading.Thread(target=send, args=(documents, view))
    thread.start()
    thread.join()


def shown(documents):
    view = LiveView()
    in_background(documents, view)
    view.refresh()
    return view.figure


def texts(figure):
    return " | ".join(
        " ".join(text.get_text().split()) for text in figure.findobj(Text) if text.get_visible()
    )


def panel(figure, title):
    (axes,) = [axes for axes in figure.axes if axes.get_title("left").startswith(title)]
    return axes


@pytest.mark.parametrize(
    ("kind", "expected"),
    [
        (
            "sweep",
            ["=1+1 <b>Cu & Zn</b> $x_1", "Frame 3 of 3, delay 2 µs", "No flags", "counts mm⁻¹ sr⁻¹ ns⁻¹"],
        ),
        ("grid", ["Circular, f/4", "aperture ignored", "Circular, f/8", "u (mm)"]),
        ("troubled", ["1 flag", "Nothing in the frame stands above the noise."]),
        ("unknown gates", ["delay unknown", "Radius against frame", "counts mm⁻¹ sr⁻¹ |"]),
        ("one row", ["Radial profile", "position (mm)"]),
        ("sphere", ["Radial profile", "height (mm)"]),
        ("all failed", ["Failed", "No result", "does not record its pixel size", "column (pixel)"]),
        ("no wavelengths", ["row (pixel)", "does not cover the lines"]),
        (
            "spectrometer",
            ["wavelength (nm)", "T (10³ K)", "cm⁻³)", "510.6 nm", "K from atomic data", "response"],
        ),
    ],
)
def test_every_kind_of_run_is_shown(kind, expected, screens, caplog):
    documents = derived(kind)
    caplog.clear()
    figure = shown(documents)
    figure.canvas.draw()
    assert not caplog.records
    assert [text for text in expected if text not in texts(figure)] == []


def test_the_panels_hold_the_frames_own_numbers(screens):
    frame = derived("troubled").frames[2]
    figure = shown(derived("troubled")[:5])
    counts, saturated = panel(figure, "Camera frame").images
    np.testing.assert_array_equal(counts.get_array(), frame["preview"])
    assert saturated.get_visible()
    assert 0 < saturated.get_array().sum() == frame["preview_saturated"].sum()
    # 65 columns make 33 blocks of two.
    assert counts.get_extent()[:2] == pytest.approx([-PIXEL / 2, 65.5 * PIXEL])
    assert panel(figure, "Camera frame").lines[0].get_xdata() == pytest.approx(32 * PIXEL, abs=0.001)
    (emissivity,) = panel(figure, "Emissivity").images
    np.testing.assert_array_equal(emissivity.get_array()[:, 32:], frame["emissivity"])
    assert (counts.cmap.name, emissivity.cmap.name) == ("viridis", "inferno")

    profile, row = panel(figure, "Profile"), frame["profile_row"]
    np.testing.assert_array_equal(profile.lines[-1].get_ydata(), frame["emissivity"][row])
    top = profile.collections[0].get_paths()[0].vertices[:, 1].max()
    assert top == pytest.approx((frame["emissivity"] + frame["sigma"])[row].max())
    assert (profile.get_ylabel()[:4], profile.yaxis.get_major_formatter()(5000)) == ("10³ ", "5")
    assert list(panel(figure, "Radius against").lines[1].get_xdata()) == [100, 400]


def test_the_boltzmann_line_goes_through_its_points(screens):
    points, line = panel(shown(derived("spectrometer")), "Boltzmann").lines
    assert len(points.get_xdata()) >= 3
    assert np.interp(points.get_xdata(), *line.get_data()) == pytest.approx(points.get_ydata(), abs=0.3)


def test_falling_and_uneven_wavelengths_are_drawn_in_their_places():
    wavelengths = 600 - np.linspace(0, 10, 200) ** 1.5
    drawn = wavelengths[Scale("", wavelengths).order()]
    assert drawn == pytest.approx(np.linspace(wavelengths.min(), 600, 200), abs=0.13)


def test_it_draws_on_the_main_thread_and_only_the_newest_frame(screens):
    view = LiveView()
    in_background(long_run(50), view)
    assert not screens
    view.refresh()
    view.refresh()
    assert screens[0].threads == [threading.main_thread()]
    assert "Frame 50 of 50" in texts(view.figure)


def test_on_the_main_thread_it_rests_between_pictures_but_ends_on_the_last(screens):
    view = LiveView()
    send(long_run(100), view)
    assert 2 <= len(screens[0].threads) < 20
    assert "Frame 100 of 100" in texts(view.figure)


def test_memory_is_flat(screens):
    documents, view = long_run(1000), LiveView()
    in_background([next(documents) for _ in range(400)], view)
    tracemalloc.start()
    held = []
    for _ in range(2):
        in_background((next(documents) for _ in range(300)), view)
        gc.collect()
        held.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert held[1] - held[0] < 300 * derived("sweep").frames[0]["emissivity"].nbytes / 2


def test_artists_do_not_pile_up(screens):
    view = LiveView()
    view.browse(dataset("spectrometer"))
    counts = []
    for key in ("left", "right") * 2:
        KeyEvent("key_press_event", view.figure.canvas, key)._process()
        view.refresh()
        counts.append(sum(len(axes.get_children()) for axes in view.figure.axes))
    assert len(screens[0].threads) == 5
    assert counts[:2] == counts[2:]


def test_a_closed_window_stays_closed_until_the_next_run(screens):
    view = LiveView()
    view.open()
    view.close()
    send(derived("sweep"), view)
    assert (view.figure, len(screens)) == (None, 1)
    send(derived("one frame"), view)
    assert "Frame 1" in texts(view.figure)


def test_a_fault_is_told_once_and_raises_nothing(screens, monkeypatch, caplog):
    monkeypatch.setattr(Dashboard, "show", lambda *_: 1 / 0)
    send([*raw("sweep"), *derived("sweep"), ("event", {})], LiveView())
    (record,) = caplog.records
    assert "the run goes on" in record.message


def test_with_no_display_it_says_so_once(caplog):
    view = LiveView()
    send([*derived("sweep"), *derived("shots")], view)
    view.browse(dataset("sweep"))
    view.hold()
    (record,) = caplog.records
    assert "without the live view" in record.message


def test_attach_draws_while_the_plan_runs(screens, tmp_path):
    from bluesky import RunEngine
    from bluesky import plan_stubs as bps

    from libs_bluesky.plans import gate_sweep
    from libs_bluesky.sim import simulated_instrument

    def until_drawn():
        yield from gate_sweep(simulated_instrument("sim", pixels=32), [100, 300], darks=1)
        while not screens[0].threads:
            yield from bps.sleep(0.05)

    RE, settings = RunEngine({}, context_managers=[]), dict(mpl.rcParams)
    own, usual, seen = RE._during_task, (gc.get_freeze_count(), sys.getswitchinterval()), set()
    with attach(RE, tmp_path / "store", view=True) as session:
        RE(until_drawn(), lambda *_: seen.add((gc.get_freeze_count(), sys.getswitchinterval())))
    assert "Frame 2 of 2" in texts(session.view.figure)
    assert RE._during_task is own
    assert not RE.preprocessors
    assert seen == {usual}
    assert dict(mpl.rcParams) == settings


@pytest.mark.parametrize(("setting", "slope"), [(0.0, 0.0), (None, 0.1)])
def test_the_axis_is_drawn_as_it_was_used(setting, slope, screens):
    (_, start), descriptor, (_, event), *_ = derived("sweep")
    start = start | {"settings": json.dumps({"tilt": setting})}
    event = event | {"data": event["data"] | {"tilt": np.degrees(np.arctan(0.1))}}
    figure = shown([("start", start), descriptor, ("event", event)])
    across, up = np.diff(panel(figure, "Camera frame").lines[0].get_data())
    assert across / up == pytest.approx(slope)


def test_a_picture_waits_for_a_plan_at_work_but_not_for_ever(screens, monkeypatch):
    clock = SimpleNamespace(now=100.0, time=lambda: 0.0, thread_time=lambda: 0.0)
    clock.monotonic = lambda: clock.now
    monkeypatch.setattr(live, "time", clock)
    view, documents = LiveView(), long_run(9)
    plan = view.give_way_to(SimpleNamespace(command=command) for command in ("save", "wait", "save", "save"))
    send([next(documents) for _ in range(3)], view)

    def pictures_after(seconds):
        next(plan)
        clock.now += seconds
        view(*next(documents))
        return len(screens[0].threads)

    assert [pictures_after(seconds) for seconds in (0.1, 0.1, 0.1, 2)] == [1, 2, 2, 3]


@pytest.mark.parametrize("each_shot", [True, False])
def test_repeated_shots_are_shown_as_their_stack_while_they_arrive(screens, each_shot):
    shots = [shot(light() * factor + BIAS) for factor in (0.5, 0.5, 1.5, 1.5, 3)]
    documents = reconstructed(raw_run(dark(), *shots), stacks=True, each_shot=each_shot)
    figure = shown(documents[:-2])
    assert "Frame 5, delay 1 µs, stack of 4 shots" in texts(figure)
    assert panel(figure, "Profile").lines[-1].get_ydata()[0] == pytest.approx(100, rel=0.02)
