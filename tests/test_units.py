import pytest

from fectunnel.units import (
    format_bit_rate,
    format_bytes,
    format_duration,
    format_share,
    parse_bit_rate,
    parse_bytes,
    parse_duration,
    parse_share,
)


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("100ms", 0.1),
        (".1s", 0.1),
        (" 100 ms", 0.1),
        ("250us", 25e-5),
        ("2min", 120),
        ("1e2ms", 0.1),
    ],
)
def test_durations(text, seconds):
    assert parse_duration(text) == seconds


@pytest.mark.parametrize(
    ("text", "share"),
    [("5%", 0.05), ("0.05", 0.05), ("1e-4", 1e-4), ("0.7 %", 0.007), ("150%", 1.5)],
)
def test_shares(text, share):
    assert parse_share(text) == share


@pytest.mark.parametrize(
    ("parse", "text", "complaint"),
    [
        (parse_duration, "100", "write 100ms or 100s"),
        (parse_duration, "", "not a duration"),
        (parse_duration, "5m", "us, ms, s, min or h"),
        (parse_duration, "infs", "not a duration"),
        (parse_duration, "-1s", "negative"),
        (parse_duration, "1e999s", "too large"),
        (parse_share, "nan", "not a share"),
        (parse_share, "5%%", "not a share"),
        (parse_share, "0,05", "not a share"),
        (parse_share, "-5%", "negative"),
        (parse_share, "1e999", "too large"),
    ],
)
def test_bad_text_is_explained(parse, text, complaint):
    with pytest.raises(ValueError, match=complaint):
        parse(text)


@pytest.mark.parametrize("text", ["0ms", "250us", "1ms", "12.35ms", "100ms", "1s", "90s", "2min"])
def test_durations_print_as_written(text):
    assert format_duration(parse_duration(text)) == text


@pytest.mark.parametrize("text", ["0%", "0.00001%", "0.312%", "5%", "100%", "1500%"])
def test_shares_print_as_written(text):
    assert format_share(parse_share(text)) == text


def test_printing_rounds():
    assert format_duration(0.999999) == "1s"
    assert format_duration(1 / 30) == "33.33ms"
    assert format_share(1 / 3) == "33.3%"


@pytest.mark.parametrize(
    ("text", "bits", "printed"),
    [("2Mbit", 2e6, "2Mbit/s"), ("1500 kbit/s", 1.5e6, "1.5Mbit/s"), ("300bit", 300, "300bit/s")],
)
def test_bit_rates(text, bits, printed):
    assert parse_bit_rate(text) == bits
    assert format_bit_rate(bits) == printed


@pytest.mark.parametrize(
    ("text", "size"), [("500B", 500), ("1.001kB", 1001), ("30kB", 30_000), ("1GB", 10**9)]
)
def test_sizes_are_read_and_written_exactly(text, size):
    assert (parse_bytes(text), format_bytes(size)) == (size, text)


@pytest.mark.parametrize("text", ["30", "30kb", "30kbit", "30KiB", "1.5B", "-1kB", "B", ""])
def test_a_size_is_whole_bytes_with_a_unit_that_cannot_mean_bits(text):
    with pytest.raises(ValueError, match=r"bytes|negative"):
        parse_bytes(text)
