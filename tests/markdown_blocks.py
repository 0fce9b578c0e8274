"""Take the fenced code out of a Markdown page, so that tests run what readers copy."""

import re
import sys
import textwrap
import tomllib
from contextlib import contextmanager
from pathlib import Path

ROOT = Path(__file__).parents[1]
_FENCED = re.compile(r"^( *)(`{3,})[ ]*(\w*)[^\n`]*\n(.*?)^\1\2`*[ ]*$", re.MULTILINE | re.DOTALL)


def code_blocks(page, language="python"):
    """List the blocks of one language in a page, given by its path from the project's root."""
    text = (ROOT / page).read_text(encoding="utf-8")
    blocks = [textwrap.dedent(m[4]) for m in _FENCED.finditer(text) if m[3] == language]
    assert blocks, f"{page} has no {language} block"
    return blocks


def run_blocks(page):
    """Run a page's Python blocks in order, as one script, and return its variables."""
    variables = {"__name__": "__main__"}
    for number, block in enumerate(code_blocks(page), 1):
        exec(compile(block, f"{page}, block {number}", "exec"), variables)
    return variables


@contextmanager
def example_package(number, site, monkeypatch):
    """Lay one of CONTRIBUTING.md's packages out in a folder as pip would, and give its test."""
    module, test = code_blocks("CONTRIBUTING.md")[2 * number : 2 * number + 2]
    settings = tomllib.loads(code_blocks("CONTRIBUTING.md", "toml")[number])
    project, (name,) = settings["project"], settings["tool"]["setuptools"]["py-modules"]
    (site / f"{name}.py").write_text(module)
    (record := site / f"{name}-{project['version']}.dist-info").mkdir()
    (record / "METADATA").write_text(f"Name: {project['name']}\nVersion: {project['version']}\n")
    with (record / "entry_points.txt").open("w") as file:
        for group, points in project["entry-points"].items():
            print(f"[{group}]", *(" = ".join(p) for p in points.items()), sep="\n", file=file)
    monkeypatch.syspath_prepend(site)
    exec(test, variables := {})
    yield variables["test_contract"]
    sys.modules.pop(name, None)
