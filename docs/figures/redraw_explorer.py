"""Take the screenshot of the explorer. It needs Chromium, and the extra `test`."""

import sys
from pathlib import Path

from PIL import Image

PICTURE = Path(__file__).resolve().with_name("explorer.png")


def main() -> None:
    sys.path.append(str(PICTURE.parents[2] / "tests"))
    from browsing import Tab, chromium, serving

    from awarejax._explore.live import Live

    source = Live("vaccination_delay", 512)
    source.compile().join()
    with chromium() as browser, serving(source) as explorer:
        tab = Tab(browser, explorer.url, 1440, 860, device_scale_factor=1.5)
        with tab.redrawing():
            tab.type("x low", "0")
            tab.type("y high", "3")
        tab.page.mouse.click(*tab.pixel(18, 1.4))
        tab.page.mouse.move(*tab.pixel(8, 2.5))
        tab.wait_for_text("summary", "= 18")
        tab.wait("model('curves').styles.opacity == 1 && model('status').text.includes('done')")
        tab.wait("model('root points').data.x.length > 4")
        tab.page.screenshot(path=PICTURE)
    # A palette makes the file a third of the size.
    small = Image.open(PICTURE).convert("RGB").quantize(dither=Image.Dither.NONE)
    small.save(PICTURE, optimize=True)


if __name__ == "__main__":
    main()
