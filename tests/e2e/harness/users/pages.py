"""What every page is held to in Chromium."""

from harness.process import NODE_MODULES, ROOT

SCREENSHOTS = ROOT / "target/screenshots"
VIEWS = {"phone": (375, "dark"), "wide": (1280, "light")}


def inspect(page, name):
    """Saves screenshots, and fails on sideways scrolling or a serious finding of axe-core."""
    SCREENSHOTS.mkdir(parents=True, exist_ok=True)
    page.evaluate((NODE_MODULES / "axe-core/axe.min.js").read_text() + ";0")
    for view, (width, scheme) in VIEWS.items():
        page.set_viewport_size({"width": width, "height": 720})
        page.emulate_media(color_scheme=scheme)
        page.screenshot(path=SCREENSHOTS / f"{name}-{view}.png", full_page=True, caret="initial")
        assert page.evaluate("document.documentElement.scrollWidth") <= width, (name, view)
        found = page.evaluate("axe.run({preload: false})")["violations"]
        serious = [each for each in found if each["impact"] in ("serious", "critical")]
        assert not [(each["id"], each["nodes"][0]["html"]) for each in serious], (name, view)
