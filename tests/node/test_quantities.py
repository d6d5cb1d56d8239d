import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from turncast.node import quantities as q

quick = settings(derandomize=True, deadline=None, database=None, max_examples=100)
PARSERS = (q.parse_rate, q.parse_time, q.parse_size, q.parse_bits, q.parse_probability, q.parse_address)


def test_every_spelling_of_a_rate_is_one_rate():
    spellings = [
        *("1.5Mbit/s", "1.5 Mbps", "1500k", "1,5 Mbit/s", "1.5e6", "1.5 mbps", "1.5 MBPS", "1.5mbit"),
        *("1.5 Mb/s", "1,500,000", "1.500.000 bit/s", "1 500 000 bps", "1_500_000", "1.5\u00a0M"),
        *("187.5 kB/s", "187.5 KBps", "0,0015 Gbit/s", "1,500.0 kbit/s", "１.５Ｍ", 1_500_000, 1.5e6),
    ]
    assert {text: q.parse_rate(text) for text in spellings} == dict.fromkeys(spellings, 1_500_000)


@pytest.mark.parametrize(
    ("parse", "text", "value"),
    [
        (q.parse_rate, "2 MB/s", 16_000_000),
        (q.parse_rate, "1 KiB/s", 8_192),
        (q.parse_time, "0", 0),
        (q.parse_time, "0,125 s", 125_000_000),
        (q.parse_time, "125MS", 125_000_000),
        (q.parse_time, "33 µs", 33_000),
        (q.parse_time, ".5 minutes", 30 * 10**9),
        (q.parse_size, "10000 bit", 1250),
        (q.parse_size, "1250", 1250),
        (q.parse_size, "2 MiB", 2_097_152),
        (q.parse_size, "1.5kB", 1500),
        (q.parse_bits, "50bit", 50),
        (q.parse_bits, "10 B", 80),
        (q.parse_probability, "0.1", 0.1),
        (q.parse_probability, "10%", 0.1),
        (q.parse_probability, "10 %", 0.1),
        (q.parse_probability, "0,1", 0.1),
        (q.parse_probability, "1e-6", 0.000001),
        (q.parse_address, "example.org:9000", ("example.org", 9000)),
        (q.parse_address, "[fe80::1%eth0]:0", ("fe80::1%eth0", 0)),
    ],
)
def test_quantities_read_as_people_mean_them(parse, text, value):
    assert parse(text) == value


@pytest.mark.parametrize(
    ("parse", "text", "message"),
    [
        (q.parse_rate, "1,500 kbit/s", 'ambiguous.*"1500 kbit/s" or "1.5 kbit/s"'),
        (q.parse_rate, "1.5", "no unit"),
        (q.parse_rate, "0", "out of range"),
        (q.parse_rate, "5 ms", "not a rate"),
        (q.parse_rate, "1,50,0k", "grouped oddly"),
        (q.parse_rate, "1e999999999", "exponent"),
        (q.parse_rate, "9" * 5000, "not a number"),
        (q.parse_probability, "10", 'write 0.1 or "10%"'),
        (q.parse_probability, "101%", "above 100%"),
        (q.parse_probability, "nan", "not a number"),
        (q.parse_probability, "-0.1", "negative"),
        (q.parse_time, "125", 'no unit. Write "125 ms" or "125 s"'),
        (q.parse_time, "inf", "not a number"),
        (q.parse_time, "1e300 s", "30 days"),
        (q.parse_size, "10001 bit", 'Write "1250 B" or "1251 B"'),
        (q.parse_size, "10 kb", "bits or bytes"),
        (q.parse_bits, "80", "no unit"),
        (q.parse_address, "::1:9000", r"\[::1\]:9000"),
        (q.parse_address, "localhost", "not HOST:PORT"),
        (q.parse_address, "localhost:65536", "above 65535"),
        (q.parse_address, "a..b:1", "empty or overlong"),
    ],
)
def test_a_refusal_names_the_cause(parse, text, message):
    with pytest.raises(ValueError, match=message):
        parse(text)


def test_a_comma_in_a_count_marks_thousands():
    assert q.parse_count("1,000", 1, 4096) == 1000
    with pytest.raises(ValueError, match="ambiguous"):
        q.parse_count("1.000", 1, 4096)


def test_quantities_are_rounded_for_reading():
    assert q.format_rate(1_910_068) == "1.91 Mbit/s"
    assert q.format_rate(999_999) == "1 Mbit/s"
    assert q.format_time(33_334) == "33.33 us"
    assert q.format_size(1250) == "1250 B"
    assert q.format_size(2**21) == "2.097 MB"
    assert q.format_probability(21 / 149) == "14.09%"
    assert q.format_address(("::1", 9, 0, 0)) == "[::1]:9"


@quick
@given(st.integers(1, q.MAX_RATE), st.integers(0, q.MAX_TIME), st.floats(0, 1))
def test_exact_text_reads_back(rate, time, probability):
    assert q.parse_rate(q.format_rate(rate, exact=True)) == rate
    assert q.parse_time(q.format_time(time, exact=True)) == time
    assert q.parse_size(q.format_size(rate, exact=True)) == rate
    assert q.parse_probability(q.format_probability(probability, exact=True)) == probability


@quick
@given(st.text("0123456789.,_' eE+-%kMbBits/:[]\n\x1b", max_size=14) | st.text(max_size=10))
def test_any_text_gives_a_value_or_one_printable_line(text):
    for parse in PARSERS:
        try:
            parse(text)
        except ValueError as error:
            assert str(error).isprintable()
            assert str(error).startswith(q.shown(text))


@pytest.mark.parametrize("text", ["1200baud", "1200 Baud", "1200 Bd", "1.2 kBd", "1.2kbaud"])
def test_a_baud_is_a_bit_a_second(text):
    assert q.parse_rate(text) == 1200
