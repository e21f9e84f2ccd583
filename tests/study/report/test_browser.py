"""The report in Chromium, opened as a local file with the network off."""

import re
import shutil
from dataclasses import replace

import pytest

from powerflow_adapters.backends.protocol import Layout

PAPER_FIGURES = ["feeder", "load", "intersection", "quantile", "nodes", "risk"]
OVERLAPPING_TICKS = """() => [...document.querySelectorAll('.plot')].filter(plot => {
    const boxes = [...plot.querySelectorAll('.x')].map(tick => tick.getBoundingClientRect());
    return boxes.filter(box => box.width).some((box, i, all) => i && box.left < all[i - 1].right);
}).length"""


@pytest.fixture(scope="module")
def browser():
    sync_api = pytest.importorskip("playwright.sync_api")
    chromium = shutil.which("chromium") or shutil.which("chromium-browser")
    if chromium is None:
        pytest.skip("needs chromium on the PATH")
    with sync_api.sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium)
        yield browser
        browser.close()


@pytest.fixture
def show(browser, tmp_path):
    """Open a report, and hold that it asks for no other file and logs nothing."""
    context = browser.new_context(offline=True)
    path, events = tmp_path / "report.html", []

    def show(results, width):
        path.write_text(results.report(), encoding="utf-8")
        page = context.new_page()
        page.set_viewport_size({"width": width, "height": 740})
        page.on("request", lambda request: events.append(request.url))
        page.on("console", lambda message: events.append(message.text))
        page.goto(path.as_uri())
        return page

    yield show
    context.close()
    assert events == [path.as_uri()]


@pytest.mark.parametrize("width", [320, 390, 700, 1280])
def test_it_fits_the_screen_and_shows_every_figure(show, results, width):
    page = show(results, width)
    assert page.evaluate("document.documentElement.scrollWidth") <= width
    assert page.locator(".callout h2").bounding_box()["y"] < 370
    assert page.evaluate(OVERLAPPING_TICKS) == 0
    assert page.locator("#figure-feeder bdi", has_text="724").is_visible()  # the node that binds
    for name in [*PAPER_FIGURES, "sites", "time", "voltage"]:
        assert page.locator(f"#figure-{name}").bounding_box()["height"] > 150


def test_lines_stand_where_their_axis_says(show, results):
    page = show(results, 1280)
    figure = page.locator("#figure-load")
    ticks = {
        float(tick.inner_text().replace(",", "")): tick.bounding_box()
        for tick in figure.locator(".y").all()
    }
    zero, top = (ticks[kw]["y"] + ticks[kw]["height"] / 2 for kw in (0, max(ticks)))
    peak = figure.locator(".plot .pv .area").bounding_box()["y"]
    assert max(ticks) * (zero - peak) / (zero - top) == pytest.approx(0.95 * 3200, rel=0.01)


def test_it_prints_on_a_few_pages(show, results):
    pdf = show(results, 1280).pdf(format="A4")
    assert 3 <= len(re.findall(rb"/Type\s*/Page\b", pdf)) <= 8


def test_names_stay_text(show, results):
    name = '</title><b class="mine">R&D {{ 7 * 7 }}</b>' + "x" * 80
    old = results.layout

    def renamed(bus):
        return name if bus == "724" else bus

    sites = [site | {"name": name, "bus": renamed(site["bus"])} for site in results.settings["pv"]]
    page = show(
        replace(
            results,
            settings=results.settings | {"title": name, "pv": sites, "monitor": [name]},
            warnings=(name,),
            layout=Layout(
                [renamed(bus) for bus in old.bus_of_node],
                branches=[(renamed(a), renamed(b)) for a, b in old.branches],
                notes=[name],
            ),
        ),
        390,
    )
    assert page.locator(".mine").count() == 0
    assert page.title() == page.inner_text("h1") == page.inner_text("#warnings li") == name
    assert page.locator("#figure-sites .name").first.inner_text() == name
    assert page.locator(".map .binds").get_attribute("title") == name
    assert page.evaluate("document.documentElement.scrollWidth") <= 390
