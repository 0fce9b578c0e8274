import os
import shutil
from contextlib import contextmanager

import pytest


@pytest.fixture(scope="module")
def browser():
    missing = pytest.fail if os.environ.get("CI") else pytest.skip
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        missing("the browser test needs playwright: pip install 'seqcal[test]'")
    with sync_playwright() as playwright:
        names = ("chromium", "chromium-browser", "google-chrome")
        paths = map(shutil.which, (*names, playwright.chromium.executable_path))
        if (path := next(filter(None, paths), None)) is None:
            missing("the browser test needs Chromium on PATH, or `playwright install chromium`")
        yield playwright.chromium.launch(executable_path=path).new_context(
            offline=True, timezone_id="Asia/Tokyo"
        )


@pytest.fixture
def opened(browser, tmp_path):
    """Open a result's report, and afterwards check that it raised nothing and fetched nothing."""

    @contextmanager
    def open_report(result, detail=False, width=1280, standard=None):
        result.report(path := tmp_path / "report.html", standard)
        assert path.stat().st_size < 5e6
        page, troubles, requests = browser.new_page(), [], []
        page.set_viewport_size({"width": width, "height": 720})
        page.on("console", lambda message: troubles.append(message.text))
        page.on("pageerror", lambda error: troubles.append(str(error)))
        page.on("dialog", lambda dialog: (troubles.append("a dialog"), dialog.dismiss()))
        page.on("request", lambda request: requests.append(request.url))
        page.goto(path.as_uri())
        page.wait_for_selector("body[data-ready]", state="attached")
        if detail:
            page.click("#detail > summary")
            page.wait_for_selector("#fits svg")
        yield page
        assert page.evaluate("document.documentElement.scrollWidth") <= width
        assert not any(word in page.inner_html("main") for word in ("NaN", "undefined", "null"))
        page.close()
        assert troubles == []
        assert requests == [path.as_uri()]

    return open_report
