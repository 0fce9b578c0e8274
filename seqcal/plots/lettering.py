"""Make Matplotlib draw any name as it is written."""

from functools import cache

from matplotlib import font_manager, rcParams
from matplotlib.axes import Axes
from matplotlib.ft2font import FT2Font

from seqcal.plots.names import shortened


def plain(text: str, most: int = 120) -> str:
    """Keep `$` from starting a formula, and spell out a character that no font here has."""
    drawable = (c if _family(c) is not None else f"<{ord(c):X}>" for c in shortened(text, most))
    return "".join(drawable).replace("$", r"\$")


def lend_fonts(ax: Axes) -> None:
    """Give each text the further fonts that its characters need."""
    legend = ax.get_legend()
    texts = [*ax.texts, *(legend.get_texts() if legend else ())]
    texts += [ax.xaxis.label, ax.yaxis.label, *ax.get_yticklabels()]
    texts += [child for child in ax.get_children() if isinstance(child, type(ax.title))]
    for text in texts:
        if extra := sorted({family for c in text.get_text() if (family := _family(c))}):
            text.set_fontfamily([*rcParams["font.family"], *extra])


def _family(character: str) -> str | None:
    """Name a font with this character: empty if the usual one has it, None if none does."""
    if character.isascii():
        return ""
    if ord(character) in _characters(str(font_manager.findfont(font_manager.FontProperties()))):
        return ""
    return next((name for name, path in _fonts() if ord(character) in _characters(path)), None)


@cache
def _fonts() -> list[tuple[str, str]]:
    # The Last Resort font claims every character, and draws a box for each.
    return sorted(
        (font.name, font.fname)
        for font in font_manager.fontManager.ttflist
        if font.style == "normal" and font.weight in (400, "normal") and "Resort" not in font.name
    )


@cache
def _characters(path: str) -> frozenset[int]:
    try:
        return frozenset(FT2Font(path).get_charmap())
    except (OSError, RuntimeError):  # removed since Matplotlib listed it, or not an outline font
        return frozenset()
