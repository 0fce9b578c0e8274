"""The public surface: docs/api.md lists it, and public_api.txt pins it."""

import inspect
import re
import sys
from collections.abc import Mapping
from functools import cache, cached_property, reduce
from pathlib import Path

import attrs
import click
import numpy as np
import pandas as pd
import pytest
from markdown_blocks import ROOT

import seqcal
from seqcal.app.cli import main

LINES = Path(__file__).with_name("public_api.txt").read_text(encoding="utf-8").splitlines()
COMMANDS = [line for line in LINES if line.startswith("seqcal ")]
ENGINES = [line.split()[1] for line in LINES if line.startswith("engine ")]
SAMPLERS = [line.split()[1:] for line in LINES if line.startswith("sampler ")]
SCENARIOS = [line.split()[1] for line in LINES if line.startswith("scenario ")]
PINS = dict(found.groups() for line in LINES if (found := re.fullmatch(r"([\w.]+)(\(.*\))?", line)))
BASES = {
    "Engine": {"unsupported"},
    "ForwardModel": {"parameters", "outputs", "simulate"},
    "Likelihood": {"log_density"},
    "Prior": {"log_density", "quantile"},
    "Sampler": {"sample"},
    "WindowPolicy": {"select"},
}


def find(name):
    return reduce(getattr, name.split("."), seqcal)


def arguments(function):
    return [p for p in inspect.signature(function).parameters.values() if p.name != "self"]


def pinned_arguments(text):
    return arguments(eval(f"lambda {text[1:-1]}: None"))


def breaks(old, new):
    """Say how a call that suited the old arguments could fail, or mean something else."""
    now = {p.name: (place, p) for place, p in enumerate(new)}
    for place, was in enumerate(old):
        if was.name not in now:
            yield f"{was.name} is gone"
            continue
        moved_to, p = now.pop(was.name)
        by_name = was.kind is was.KEYWORD_ONLY and p.kind in (was.kind, p.POSITIONAL_OR_KEYWORD)
        if not by_name and (p.kind != was.kind or (moved_to != place and p.kind != p.VAR_KEYWORD)):
            yield f"{was.name} has moved"
        if was.default is not was.empty and p.default is p.empty:
            yield f"{was.name} is now required"
    for _, p in now.values():
        if p.default is p.empty and p.kind not in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            yield f"{p.name} is new and required"


@cache
def handed_problem():
    """Catch the problem that a third party's filter is given."""
    caught = []

    class Filter(seqcal.Sampler):
        exact, sequential = False, True

        def sample(self, problem, rng, carry):
            caught.append(problem)
            raise NotImplementedError

    building = seqcal.Building(zones={"a": seqcal.Zone(50, sensors={"co2": "co2"})})
    readings = pd.DataFrame({"time": 60.0 * np.arange(40), "co2": 500.0 + np.arange(40)})
    with pytest.raises(NotImplementedError):
        seqcal.Estimator(building, sampler=Filter()).update(readings)
    return caught[0]


def members(kind):
    """Name a class's members, with those that only its instances have."""
    if kind in (seqcal.Problem, seqcal.StateSpace):
        found = handed_problem() if kind is seqcal.Problem else handed_problem().state_space
        assert isinstance(found, kind)
        return set(dir(found))
    return {*dir(kind), *(name for base in kind.__mro__ for name in inspect.get_annotations(base))}


@pytest.mark.parametrize("name", PINS)
def test_a_pinned_name_still_takes_the_same_calls(name):
    owner, _, member = name.rpartition(".")
    if PINS[name] is None:
        holder = find(owner) if owner else seqcal
        assert member in (members(holder) if inspect.isclass(holder) else dir(holder))
        if inspect.isclass(holder):  # an attribute has not become a method
            assert not inspect.isroutine(getattr(holder, member, None)) or isinstance(
                getattr(holder, member), cached_property
            )
        return
    old, new = pinned_arguments(PINS[name]), arguments(find(name))
    assert not list(breaks(old, new))
    if owner in BASES:  # users override these, and would not accept another argument
        assert len(new) == len(old)
    if attrs.has(find(name)):
        assert {p.name for p in old} <= members(find(name))


@pytest.mark.parametrize(
    ("new", "broken"),
    [
        ("(a, b=1, d=1, *, e=1, c=1)", False),
        ("(a=1, b=1, c=1, **more)", False),
        ("(a, b=1)", True),
        ("(a, b, *, c=1)", True),
        ("(a, d=1, b=1, *, c=1)", True),
        ("(a, *, b=1, c=1)", True),
        ("(a, /, b=1, *, c=1)", True),
        ("(a, b=1, *, c=1, d)", True),
    ],
)
def test_the_pin_allows_additions_only(new, broken):
    assert any(breaks(pinned_arguments("(a, b=1, *, c=1)"), pinned_arguments(new))) == broken


def test_subclasses_need_no_further_method():
    assert {name: find(name).__abstractmethods__ for name in BASES} == BASES
    assert issubclass(seqcal.InputError, ValueError)


def test_the_page_the_pin_and_the_package_list_the_same():
    page = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    rows = re.findall(r"^\| `([\w.]+)`( †)? \|.*\|(.*)\|$", page, re.MULTILINE)
    modules = {"plots": seqcal.plots, "testing": seqcal.testing}
    exported = [name for name in seqcal.__all__ if name not in modules]
    exported += [f"{prefix}.{name}" for prefix, m in modules.items() for name in m.__all__]
    assert sorted(name for name, _, _ in rows) == sorted(exported)
    listed = {f"{name}.{m}" for name, _, cell in rows for m in re.findall(r"`(\w+)`", cell)}
    assert set(PINS) == {*exported, *listed}
    for name, handed, _ in rows:
        assert (PINS[name] is None) == (bool(handed) or not callable(find(name))), name


def test_the_pin_guards_no_argument_that_the_manual_does_not_show():
    pages = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md")]
    manual = " ".join(page.read_text(encoding="utf-8") for page in pages)
    shown = set(re.findall(r"\w+", " ".join(re.findall(r"(?s)```.*?```|`[^`\n]+`", manual))))
    pinned = {word for text in PINS.values() for word in re.findall(r"(\w+)=", text or "")}
    assert pinned - shown == set()


def annotations(name):
    """Give the types that a user of a pinned name passes or gets."""
    owner, _, member = name.rpartition(".")
    if PINS[name] is not None:
        signature = inspect.signature(find(name))
        used = [signature.parameters[p.name] for p in pinned_arguments(PINS[name])]
        return [signature.return_annotation, *(p.annotation for p in used)]
    if not (owner and inspect.isclass(kind := find(owner))):
        return []
    found = getattr(kind, member, None)
    if getter := getattr(found, "fget", None) or getattr(found, "func", None):
        return [inspect.signature(getter).return_annotation]
    return [inspect.get_annotations(base).get(member) for base in kind.__mro__]


def test_public_names_take_and_return_public_types():
    used = {name: set(re.findall(r"\w+", repr(annotations(name)))) for name in PINS}
    internal = {
        name
        for home, module in list(sys.modules.items())
        if home.startswith("seqcal.")
        for name, value in vars(module).items()
        if inspect.isclass(value) and value.__module__ == home and name not in seqcal.__all__
        if not issubclass(value, Mapping)  # which is public as a mapping
    }
    assert "Comparison" in used["compare"]
    assert "Session" in internal
    assert {name: words & internal for name, words in used.items() if words & internal} == {}


def usage(command):
    """Spell a command's arguments, and its flags with `=` if they take a value."""
    words = []
    for p in command.params:
        if isinstance(p, click.Argument):
            words.append(p.name.upper() + "..." * (p.nargs < 0))
        else:
            ending = "=" * (not p.is_flag) + "..." * p.multiple
            words += [flag + ending for flag in (*p.opts, *p.secondary_opts)]
    return words


@pytest.mark.parametrize("line", COMMANDS, ids=lambda line: line.split()[1])
def test_a_command_keeps_its_arguments_and_flags(line):
    _, name, *words = line.split()
    command = main.get_command(None, name)
    required = [word for word in words if not word.startswith("-") or word.endswith("!")]
    assert {word.rstrip("!") for word in words} <= set(usage(command))
    assert sum(p.required for p in command.params) <= len(required)


def test_every_command_is_pinned():
    assert sorted(line.split()[1] for line in COMMANDS) == sorted(main.list_commands(None))


def test_plug_ins_keep_their_names_and_options():
    for name in ENGINES:
        assert isinstance(seqcal.get_engine(name), seqcal.Engine)
    for name, *options in SAMPLERS:
        assert set(options) <= {p.name for p in arguments(type(seqcal.get_sampler(name)))}, name
    for name in SCENARIOS:
        assert isinstance(seqcal.get_scenario(name), seqcal.Scenario)


def test_an_unknown_name_is_an_attribute_error():
    with pytest.raises(AttributeError, match="Estimater"):
        _ = seqcal.Estimater
