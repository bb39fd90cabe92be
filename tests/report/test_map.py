"""The report in headless Chromium, without a network."""

import json
import shutil

import numpy as np
import pandapower as pp
import pytest
from nets import THICK, empty_net, lv_feeder
from playwright.sync_api import expect, sync_playwright

BROWSER = next(filter(None, map(shutil.which, ["chromium", "chromium-browser", "google-chrome"])), None)
MARKUP = '</script><!--<script>console.log("ran")</script><img src=x onerror=console.log(1)> &amp; $\\frac$'
GREEN, PURPLE, INK = [0, 128, 95], [170, 51, 119], [29, 39, 51]
# The box around the pixels of one colour on the map, in the coordinates of the window.
BOX_OF = """(canvas, colour) => {
    const copy = new OffscreenCanvas(canvas.width, canvas.height).getContext("2d");
    copy.drawImage(canvas, 0, 0);
    const {data, width} = copy.getImageData(0, 0, canvas.width, canvas.height);
    const frame = canvas.getBoundingClientRect(), scale = frame.width / width, xs = new Set(), ys = new Set();
    for (let at = 0; at < data.length; at += 4)
        if (data[at + 3] == 255 && colour.every((value, k) => value == data[at + k])) {
            xs.add(frame.x + (at / 4 % width + 0.5) * scale);
            ys.add(frame.y + (Math.floor(at / 4 / width) + 0.5) * scale);
        }
    return xs.size ? [[Math.min(...xs), Math.min(...ys)], [Math.max(...xs), Math.max(...ys)]] : null;
}"""

pytestmark = pytest.mark.skipif(BROWSER is None, reason="needs Chromium")


@pytest.fixture(scope="module")
def browser():
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=BROWSER)


@pytest.fixture
def visit(browser):
    """Afterwards, no page may have asked for anything, logged anything or failed."""
    heard, contexts = [], []

    def opened(path, **settings):
        contexts.append(browser.new_context(offline=True, **settings))
        page = contexts[-1].new_page()
        page.on("console", lambda message: heard.append(message.text))
        page.on("pageerror", heard.append)
        page.on("request", lambda request: request.url == path.as_uri() or heard.append(request.url))
        page.goto(path.as_uri())
        return page

    yield opened
    for context in contexts:
        context.close()
    assert not heard


def at(*point):
    return json.dumps({"type": "Point", "coordinates": point})


@pytest.fixture(scope="module")
def small(tmp_path_factory):
    net = lv_feeder()
    net.name = net.line["name"] = net.bus["name"] = MARKUP
    net.bus["geo"] = [at(0, 0), at(0, 100), at(250, 100), at(450, 100), at(450, 250)]
    pp.upgrade.create_options(net, "line", net.line.index, [12_500, 20_000, 30_000], name=MARKUP, parallel=2)
    pp.upgrade.create_scenario(net, MARKUP)
    pp.upgrade.write_report(net, pp.upgrade.plan(net), path := tmp_path_factory.mktemp("map") / "report.html")
    return path


def box_of(page, colour):
    page.evaluate("new Promise(done => requestAnimationFrame(() => requestAnimationFrame(done)))")
    found = page.locator(".pane canvas").evaluate(BOX_OF, colour)
    return None if found is None else np.array(found)


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def test_the_map_switches_zooms_and_pans(visit, small):
    page = visit(small, viewport={"width": 1000, "height": 1000})
    line = box_of(page, GREEN)
    assert box_of(page, PURPLE) is None
    press(page, "As it is")
    assert box_of(page, GREEN) is None
    # The two buses that sag lie 150 above each other, and the upgraded line is 250 long.
    assert np.ptp(box_of(page, PURPLE)[:, 1]) / np.ptp(line[:, 0]) == pytest.approx(150 / 250, abs=0.05)
    expect(page.locator(".legend")).to_contain_text("voltage too low")
    press(page, "With the plan")

    page.mouse.move(*(start := line.mean(axis=0)))
    page.mouse.down()
    page.mouse.move(*start + np.array([60, 30]), steps=3)
    page.wait_for_timeout(200)  # or the map glides on
    page.mouse.up()
    np.testing.assert_allclose(box_of(page, GREEN) - line, [[60, 30]] * 2, atol=3)
    page.mouse.wheel(0, -30)
    expect(page.get_by_role("button", name="Zoom out")).to_be_enabled()
    assert np.ptp(box_of(page, GREEN)[:, 0]) > 1.1 * np.ptp(line[:, 0])
    press(page, "Whole grid")
    np.testing.assert_allclose(box_of(page, GREEN), line, atol=2)


def test_clicks_lead_both_ways_and_names_stay_text(visit, small):
    page = visit(small, viewport={"width": 1000, "height": 700})
    popup, row = page.locator(".leaflet-popup").last, page.locator("#measures tbody tr").first
    row.click()
    expect(popup).to_be_in_viewport()
    expect(popup).to_contain_text(f"No. 1: line 0 ({MARKUP})")

    press(page, "Whole grid")
    page.mouse.click(*box_of(page, GREEN)[0] + [60, -60])
    expect(page.locator(".chosen")).to_have_count(0)
    page.mouse.click(*box_of(page, GREEN)[0] + [40, 0])
    expect(page.locator(".list .chosen")).to_contain_text(MARKUP)
    expect(row).to_have_class("chosen")
    popup.get_by_text("Show in the table").click()
    expect(row).to_be_in_viewport()

    press(page, "As it is")
    page.locator(".profiles").get_by_role("button").click()
    pp.runpp(net := lv_feeder(), numba=False)
    expect(popup).to_contain_text(f"bus 4 ({MARKUP})As it is: Voltage {net.res_bus.vm_pu[4]:.4f} p.u.")
    assert page.title().endswith(MARKUP)
    assert page.locator("script").count() == 2
    assert page.evaluate("[...document.images].every(image => image.naturalWidth)")

    page.emulate_media(media="print")
    expect(page.locator(".pane")).to_be_hidden()
    expect(page.get_by_alt_text("Map of the grid")).to_be_visible()


def test_without_scripts_the_map_is_a_picture(visit, small):
    expect(visit(small, java_script_enabled=False).get_by_alt_text("Map of the grid")).to_be_visible()


def test_five_thousand_buses_on_a_phone(visit, tmp_path):
    net, rays, steps = empty_net(), 100, 50
    places = np.outer(np.exp(2j * np.pi * np.arange(rays) / rays), np.arange(1, steps + 1)).ravel() * 100
    pp.create_buses(net, 1 + len(places), 0.4)
    net.bus["geo"] = [at(0, 0), *(at(place.real, place.imag) for place in places)]
    ends = net.bus.index[1:]
    pp.create_lines(net, np.where(ends % steps == 1, 0, ends - 1), ends, 0.01, THICK)
    pp.create_ext_grid(net, 0)
    pp.create_load(net, 1250, 0.1)
    net.line.loc[1240, "max_i_ka"] = 0.1
    pp.upgrade.create_option(net, "line", 1240, 700, parallel=2)
    pp.upgrade.write_report(net, pp.upgrade.plan(net), tmp_path / "report.html")

    page = visit(tmp_path / "report.html", viewport={"width": 360, "height": 700}, has_touch=True, is_mobile=True)
    assert page.evaluate("document.documentElement.scrollWidth") == 360
    assert box_of(page, INK) is not None  # the external grid
    page.locator(".list button").tap()
    line, popup = box_of(page, GREEN), page.locator(".leaflet-popup").last
    assert np.ptp(line[:, 1]) > 40  # one line of 5,000, large enough for a finger
    expect(popup).to_be_in_viewport(ratio=1)
    page.get_by_role("button", name="Close popup").tap()
    expect(page.locator(".leaflet-popup")).to_have_count(0)
    line = box_of(page, GREEN)  # the map may have moved to make room for the popup
    page.touchscreen.tap(*line.mean(axis=0) + np.array([0, np.ptp(line[:, 1])]))
    expect(popup).to_contain_text("line 1239")
