"""The HTML templates, which escape every value."""

from functools import cache
from importlib.resources import files
from typing import Any

import jinja2

from seqcal.report import account, heat_sentences, phrases, sentences
from seqcal.util.text import hours_text


def asset(name: str) -> str:
    return (files("seqcal.report") / name).read_text(encoding="utf-8")


@cache
def _environment() -> jinja2.Environment:
    environment = jinja2.Environment(
        loader=jinja2.FunctionLoader(asset),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
        lstrip_blocks=True,
    )
    environment.globals.update(
        SIMULATED=account.SIMULATED, TRUSTED=account.TRUSTED, UNFINISHED=account.UNFINISHED
    )
    environment.globals.update(say=sentences, heat=heat_sentences, hours=hours_text)
    environment.globals.update(figure=phrases.figure, whole=phrases.whole)
    return environment


def render(name: str, **values: Any) -> str:
    return _environment().get_template(name).render(values)
