import datetime as dt
import math

import pytest

from oprisk_lib import formats


@pytest.mark.parametrize(
    ("value", "text"),
    [
        (993_826_500, "993.8m"),
        (999_999_999, "1.000bn"),
        (2_485_425_022, "2.485bn"),
        (123_456, "123,500"),
        (2037.4, "2,037"),
        (99.996, "100.0"),
        (100, "100"),
        (-0.0123456, "−0.01235"),
        (3.2e-9, "3.200×10⁻⁹"),
        (4.2e17, "4.200×10¹⁷"),
        (math.inf, "infinite"),
        (math.nan, "–"),
    ],
)
def test_amount(value, text):
    assert formats.amount(value) == text


@pytest.mark.parametrize("control", ["\0", "\x1b", "\r", "\x85", "\u2028", "\u202e", "\udce9"])
def test_control_character_is_escaped_or_replaced(control):
    assert formats.printable(f"a{control}b") == ascii(f"a{control}b")[1:-1]
    assert formats.printable(f"a{control}b", "?") == "a?b"


def test_ordinary_text_is_printable_as_it_is():
    text = "Pérdida\t5\N{NO-BREAK SPACE}€\r\nمی\N{ZERO WIDTH NON-JOINER}شود\n操作"
    assert formats.printable(text) == text


def test_column_keeps_one_scale_and_never_rounds_a_loss_to_nothing():
    write, unit = formats.Money("EUR").column(926_586_457)
    assert unit == "thousands of EUR"
    assert [write(x) for x in (926_586_457, 90, 0, -39_577)] == ["926,586", "<1", "0", "−40"]


def test_estimates_keep_one_scale_and_their_digits_however_far_apart():
    write, unit = formats.Money("EUR").estimates(40_330_000)
    values = 40_330_000, 505_400, 360_400_000_000, math.inf, math.nan
    assert unit == "millions of EUR"
    assert [write(x) for x in values] == ["40.3", "0.505", "360,000", "infinite", "–"]


@pytest.mark.parametrize("typical", [0, 6346, math.inf, math.nan])
def test_small_or_undefined_estimates_are_not_scaled(typical):
    write, unit = formats.Money().estimates(typical)
    assert (write(6346), unit) == ("6,350", "the loss file's unit")


def test_money_is_rounded_in_a_sentence_and_exact_where_it_must_tie():
    euros = formats.Money("EUR")
    written = euros(112.34), euros.exact(112.34), euros.exact(20_000), euros(math.inf)
    assert [" ".join(text.split()) for text in written] == [
        *("EUR 112", "EUR 112.34", "EUR 20,000", "infinite")
    ]
    assert euros(6.53).endswith("6.53")  # 6.530 would pass for thousands.
    assert formats.Money()(723.93) == "723.9"  # It may well be in millions.


def test_a_share_is_never_rounded_to_none_or_all():
    shares = 0, 0.0002, 0.9998, sum([0.1] * 10)
    assert list(map(formats.share, shares)) == ["0.0%", "<0.1%", ">99.9%", "100.0%"]


def test_dates_in_words():
    assert formats.day(dt.date(2011, 1, 1)).split() == ["1", "January", "2011"]
    assert formats.month("2019-12") == "December 2019"


@pytest.mark.parametrize(
    ("part", "whole", "text"),
    [
        (3, 4, "3 of the 4 cells"),
        (0, 4, "none of the 4 cells"),
        (22, 22, "all 22 cells"),
        (2, 2, "both cells"),
        (1, 1, "the only cell"),
        (0, 1, "no cell"),
    ],
)
def test_part_of(part, whole, text):
    assert formats.part_of(part, whole, "cell") == text


@pytest.mark.parametrize(
    ("words", "text"),
    [
        ("abc", "a, b and c"),
        ("abcd", "a, b and 2 more"),
        (["Trading and Sales", "b"], "Trading and Sales, and b"),
        (["Clients, Products", "b", "c"], "Clients, Products; b; and c"),
        (["1,000", "2,000"], "1,000 and 2,000"),
    ],
)
def test_a_list_is_cut_only_if_that_shortens_it_and_keeps_its_names_apart(words, text):
    assert formats.listing(words, 2) == text


def test_only_a_unit_among_several_heads_its_sentence():
    assert formats.headed("Retail", "the distribution fits.") == "Retail: the distribution fits."
    assert formats.headed(formats.ALL_LOSSES, "the distribution fits.") == "The distribution fits."
