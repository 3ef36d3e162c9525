"""The page of `plan --html`, in a real browser."""

import pytest

from browser import chromium
from eventlogs import MB, EventLog

pytestmark = pytest.mark.slow

ODD = "<img src=x onerror=\"document.title='broken'\"><script>document.title='broken'</script>"
SHAPES_OUTSIDE_THEIR_PLOT = """
return [...document.querySelectorAll('svg > *')].filter(shape => {
    const box = shape.getBoundingClientRect(), plot = shape.ownerSVGElement.getBoundingClientRect();
    return box.left < plot.left - 1 || box.right > plot.right + 1 || box.bottom > plot.bottom + 1;
}).map(shape => shape.outerHTML)
"""


def test_the_page_leads_with_its_verdict_draws_its_plots_and_runs_no_name(plan, tmp_path):
    (logs := tmp_path / "logs").mkdir()
    for file, name, size in (("a", "small", 1), ("b", "large", 6000), ("c", ODD, 1200)):
        EventLog(name).shuffle(size * MB, name=name).write(logs / file)
    answer = plan(logs, f"--link-rate 100mbit --network shared --json --html {tmp_path / 'plan.html'}")

    with chromium() as page:
        page.get((tmp_path / "plan.html").as_uri())

        assert page.find_element("tag name", "body").text.splitlines()[:2] == ["Will coding pay?", answer["verdict"]]
        curves = page.find_elements("tag name", "polyline")
        assert len(curves) == 6 and all(curve.is_displayed() and curve.size["width"] > 300 for curve in curves)
        assert len({curve.value_of_css_property("stroke") for curve in curves}) == 2
        assert page.execute_script(SHAPES_OUTSIDE_THEIR_PLOT) == []

        page.find_element("partial link text", "onerror").click()
        heading = page.find_element("css selector", ":target")
        assert heading.text == f"2. {ODD}"
        assert abs(page.execute_script("return arguments[0].getBoundingClientRect().top", heading)) < 5
        assert page.title == "Will coding pay?"
        assert page.execute_script("return performance.getEntriesByType('resource')") == page.get_log("browser") == []

        page.set_window_size(500, 900)
        assert page.execute_script("const root = document.documentElement; return root.scrollWidth <= root.clientWidth")
