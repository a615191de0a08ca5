"""A headless Chromium, and pages that must neither complain nor reach out."""

import shutil

import pytest
from playwright.sync_api import sync_playwright

#: Keep Chromium itself off the network too.
_FLAGS = [
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-gpu",
    "--disable-quic",
    "--disable-sync",
]
_NAMES = ("chromium", "chromium-browser", "google-chrome")


@pytest.fixture(scope="session")
def browser():
    path = next(filter(None, map(shutil.which, _NAMES)), None)
    if path is None:
        pytest.fail("No Chromium on PATH. On Debian: apt install chromium", False)
    with sync_playwright() as playwright:
        yield playwright.chromium.launch(executable_path=path, args=_FLAGS)


@pytest.fixture
def complaints():
    """Console messages, errors and requests. A test that expects some clears them."""
    found = []
    yield found
    assert found == []


@pytest.fixture
def visit(browser, complaints, tmp_path):
    """Return a function that opens HTML from a file, as a reader would."""
    pages = []

    def visit(source, **options):
        path = tmp_path / f"{len(pages)}.html"
        path.write_bytes(source if isinstance(source, bytes) else source.encode())
        page = browser.new_page(**options)
        pages.append(page)
        page.set_default_timeout(120_000)

        def note(request):
            if request.url != path.as_uri():
                complaints.append(f"request for {request.url}")

        page.on("request", note)
        page.on("console", lambda message: complaints.append(message.text))
        page.on("pageerror", lambda error: complaints.append(str(error)))
        page.goto(path.as_uri())
        return page

    yield visit
    for page in pages:
        page.close()
