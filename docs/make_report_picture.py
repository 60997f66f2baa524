"""Make the README's picture of a report: a simulated run of `accuracy`, judged against limits."""

import sys
import tempfile
from pathlib import Path

import onphase
from onphase.report import write_run_report

DOCS = Path(__file__).resolve().parent
sys.path.insert(0, str(DOCS.parent / "tests"))

from support.browser import chromium  # noqa: E402

WIDTH = 1040


def main() -> None:
    with tempfile.TemporaryDirectory() as home, chromium() as browser:
        settings = {"blocks.target_phase_deg": 180}
        run = onphase.run("accuracy", out=Path(home, "run"), settings=settings, report=False)
        verification = onphase.verify(run, {"max_error_deg": 30})
        page = browser.new_page(viewport={"width": WIDTH, "height": 720})
        page.goto(write_run_report(verification, Path(home, "report.html")).as_uri())
        dial = page.locator("figure").first.bounding_box()
        assert dial is not None
        top = {"x": 0, "y": 0, "width": WIDTH, "height": dial["y"] + dial["height"] + 12}
        page.screenshot(path=DOCS / "images" / "report.png", clip=top, full_page=True)


if __name__ == "__main__":
    main()
