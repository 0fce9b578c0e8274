"""Take the README's picture: `python docs/images/report.py`. It needs Chromium on the PATH."""

import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

from playwright.sync_api import sync_playwright

HERE = Path(__file__).resolve().parent
EXPORT = HERE.parents[1] / "examples" / "simulated_classroom.csv"
WIDTH = 1000

with tempfile.TemporaryDirectory() as out, sync_playwright() as playwright:
    command = ["seqcal", "fit", EXPORT, "--volume", "200", "--out", out]
    subprocess.run([sys.executable, "-m", *command], check=True)
    browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
    page = browser.new_page(viewport={"width": WIDTH, "height": 1200})
    page.goto((Path(out) / "report.html").as_uri())
    page.wait_for_selector("body[data-ready]")
    box = page.locator(".panels figure").nth(1).bounding_box()
    clip = {"x": 0, "y": 0, "width": WIDTH, "height": box["y"] + box["height"]}
    page.screenshot(path=HERE / "report.png", clip=clip)
