from fractions import Fraction

import pytest

from fectunnel.codes.parameters import Code, parity_mask


def test_sizes_follow_from_the_name():
    code = Code(50, 25, 2, lanes=4)
    assert (code.k, code.n, code.rate, code.span) == (49, 74, Fraction(49, 74), 200)


@pytest.mark.parametrize(
    "text", ["7,6,2", " 7, 6 ,2\n", "(7,6,2)", "( 7, 6, 2 )", "7 6  2", "7,6,2x1"]
)
def test_parse_reads_what_people_type(text):
    assert Code.parse(text) == Code(7, 6, 2)
    assert str(Code.parse(text)) == "7,6,2"


@pytest.mark.parametrize("text", ["50,25,2x4", "(50, 25, 2) x 4", "50,25,2 X4"])
def test_parse_reads_lanes(text):
    assert Code.parse(text) == Code(50, 25, 2, lanes=4)
    assert str(Code.parse(text)) == "50,25,2x4"


@pytest.mark.parametrize(
    "text",
    ["", "762", "7,6", "7,6,2,1", "7,,2", "7,6,-2", "7.5,6,2", "T,B,N", "(7,6,2", "7,6,2x"],
)
def test_unreadable_text_gets_an_example(text):
    with pytest.raises(ValueError, match=r"cannot read .* such as 7,6,2"):
        Code.parse(text)


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("7,6,0", "N must be at least 1"),
        ("7,2,6", "N cannot exceed the burst B"),
        ("6,7,2", "B cannot exceed the delay T"),
        ("7,6,2x0", "at least 1 lane"),
    ],
)
def test_impossible_parameters_name_the_cause(text, cause):
    with pytest.raises(ValueError, match=cause):
        Code.parse(text)


@pytest.mark.parametrize(
    ("code", "picture"),
    [
        # The paper's four examples: two with k >= B, then two with k < B.
        (Code(5, 3, 2), "xx. .xx .xx xxx"),
        (Code(7, 4, 2), "xx.. .xx. ..xx ..xx xxxx xxxx"),
        (Code(5, 4, 3), "xxx. x.xx x.xx"),
        (Code(7, 6, 4), "xxxx.. xx.xx. xx..xx xx..xx"),
        (Code(4, 3, 1), "x.. .x. ..x xxx"),
        (Code(4, 3, 3), "xxx xxx"),
    ],
)
def test_mask_is_the_papers_zero_pattern(code, picture):
    rows = ("".join("x" if used else "." for used in row) for row in parity_mask(code))
    assert " ".join(rows) == picture


def test_no_parity_lags_its_source_by_more_than_the_delay():
    for code in (
        Code(T, B, N) for T in range(1, 16) for B in range(1, T + 1) for N in range(1, B + 1)
    ):
        lags = [
            code.k + column - row
            for row, entries in enumerate(parity_mask(code))
            for column, used in enumerate(entries)
            if used
        ]
        assert max(lags) == code.T
