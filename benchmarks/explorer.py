"""From a slider's move to the map on the page, in a real browser."""

import sys
from pathlib import Path

import numpy as np

sys.path.append(str(Path(__file__).parents[1] / "tests"))
from explorer_page import CHROMIUM, browser_page, served

# The page's own clock, from the key that moves the slider to each new image.
WATCH = """() => {
    const source = [...Bokeh.documents[0].all_models].find(model => model.data?.image?.length);
    document.addEventListener("keydown", () => { window.moved = performance.now(); window.seen = []; }, true);
    source.properties.data.change.connect(() => window.seen?.push([source.data.image[0].shape[0], performance.now() - moved]));
}"""


def explorer(quick):
    if not CHROMIUM:
        return {}
    with served("rosenzweig-macarthur") as address, browser_page() as page:
        page.goto(address)
        page.locator(".basins-status", has_text="512 x 512").wait_for(timeout=300_000)
        page.locator(".basins-status", has_not_text="Sharpening").wait_for(timeout=300_000)
        page.evaluate(WATCH)
        rounds = []
        for _ in range(2 if quick else 9):
            page.locator(".slider-K .noUi-handle").press("ArrowLeft")
            page.wait_for_function("window.seen?.length == 3", polling=100)
            rounds.append(page.evaluate("seen"))
    stages = zip(("coarse", "refined", "every pixel"), np.median(rounds, axis=0), strict=True)
    return {name: {"side": side, "seconds": milliseconds / 1000} for name, (side, milliseconds) in stages}
