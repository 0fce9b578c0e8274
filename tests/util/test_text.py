import pytest

from seqcal.util.text import counted, listed


@pytest.mark.parametrize(
    ("items", "options", "text"),
    [
        ("", {}, ""),
        ("a", {}, "a"),
        ("abc", {}, "a, b and c"),
        ("abc", {"most": 2}, "a, b and c"),
        ("abcd", {"most": 2}, "a, b and 2 more"),
        ("ab", {"total": 3}, "a, b and 1 more"),
        ("ab", {"total": 2002}, "a, b and 2,000 more"),
    ],
)
def test_a_list_accounts_for_every_item(items, options, text):
    assert listed(list(items), **options) == text


def test_a_count_agrees_with_its_noun():
    assert [counted(n, "row") for n in (0, 1, 1200)] == ["0 rows", "1 row", "1,200 rows"]
