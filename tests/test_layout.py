"""The shape of the package, beyond the direction of imports, which `lint-imports` checks."""

import re

from markdown_blocks import ROOT

PACKAGE = ROOT / "seqcal"
GENERIC = ("core", "engines/posterior", "engines/window")


def sources(*packages):
    for package in packages or [""]:
        for path in sorted((PACKAGE / package).rglob("*.py")):
            yield path.relative_to(PACKAGE).as_posix(), path.read_text(encoding="utf-8")


def test_few_modules_lie_loose():
    assert len(list(PACKAGE.glob("*.py"))) <= 3


def test_the_generic_packages_name_no_quantity_of_a_building():
    quantity = re.compile(r"[\"'](co2|temperature)[\"']")
    assert [name for name, text in sources(*GENERIC) if quantity.search(text)] == []


def test_plug_ins_are_reached_through_entry_points_only():
    plug_in = re.compile(r"(from|import) seqcal\.(backends|scenarios)")
    assert [name for name, text in sources() if plug_in.search(text)] == []


def test_the_architecture_page_lists_every_package_and_names_files_that_exist():
    page = (ROOT / "docs" / "architecture.md").read_text(encoding="utf-8")
    assert [name for name in re.findall(r"`(\S+\.py)`", page) if not any(PACKAGE.rglob(name))] == []
    packages = [path.parent.name for path in PACKAGE.glob("*/__init__.py")]
    assert [name for name in packages if f"`{name}/`" not in page] == []
