import os
import shutil
from typing import NamedTuple

import matplotlib
import pytest

matplotlib.use("agg")

_QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync", "--disable-quic"]


def _without_browser(reason):
    if os.environ.get("CI", "").lower() == "true":
        pytest.fail(f"CI must run the browser tests, but {reason}")
    pytest.skip(reason)


@pytest.fixture(scope="module")
def browser():
    """Headless Chromium: the one that EPITRANSIT_BROWSER names, else one on PATH, else Playwright's own."""
    try:
        from playwright.sync_api import sync_playwright
    except ImportError:
        _without_browser("playwright is not installed")
    on_path = next(filter(None, map(shutil.which, ("chromium", "chromium-browser", "google-chrome"))), None)
    with sync_playwright() as playwright:
        path = os.environ.get("EPITRANSIT_BROWSER") or on_path or playwright.chromium.executable_path
        if not shutil.which(path):
            _without_browser('there is no Chromium: run "playwright install chromium", or set EPITRANSIT_BROWSER')
        launched = playwright.chromium.launch(executable_path=shutil.which(path), args=_QUIET)
        yield launched
        launched.close()


class Visit(NamedTuple):
    page: object
    outside: list  # what the page asked for from anywhere but its own address; none of it is fetched
    errors: list


@pytest.fixture
def visit(browser):
    context = browser.new_context(viewport={"width": 1280, "height": 1100})

    def opened(address):
        seen = Visit(context.new_page(), [], [])

        def is_outside(url):
            return not url.startswith((address, "data:", "blob:"))

        seen.page.route(is_outside, lambda route: route.abort())
        seen.page.on("request", lambda request: is_outside(request.url) and seen.outside.append(request.url))
        seen.page.on("console", lambda message: message.type == "error" and seen.errors.append(message.text))
        seen.page.on("pageerror", lambda error: seen.errors.append(str(error)))
        seen.page.goto(address)
        return seen

    yield opened
    context.close()


@pytest.fixture
def ax():
    from epitransit.display.style import axes

    return axes()


@pytest.fixture(scope="session")
def awkward_names():
    return ["<b>Bold</b> & co", r"$5 $\frac{ town", "กรุงเทพมหานคร", "武汉", "_under"]
