"""The loss models as people write them."""

import re
from collections.abc import Sequence

from turncast.channel import Bernoulli, BitErrors, Fades, GilbertElliott
from turncast.channel.loss import Loss
from turncast.node import quantities
from turncast.node.quantities import parse_probability, parse_time, shown

_QUANTITY = re.compile(r"[^\s,]+(?:,[0-9][^\s,]*)*(?: (?:[^\W\d]+|%))?")  # a number, with any unit


def parse_loss(text: str) -> Loss:
    """Any model but a trace, or a ValueError whose message starts with the text."""
    if fades := re.fullmatch(r"fades?[\s:=]*(.*)", text.strip(), re.I | re.S):
        return _fades(text, _QUANTITY.findall(" ".join(fades[1][:500].split())))
    model = re.fullmatch(r"(gemodel|ber|random)[\s:=]*(.*)", text.strip(), re.I | re.S)
    if model is None:
        if re.match(r"\s*(?:[^\W\d]|\.*/)", text):  # a word, or a path that lacks its "trace:"
            forms = '0.1, "10%", "gemodel 1% 10%", "fades 5 s 200 ms", "ber 1e-6" or "trace:FILE"'
            raise ValueError(f"{shown(text)} is not a loss. Write it like {forms}.")
        return Bernoulli(parse_probability(text))
    name = model[1].lower()
    words = [word.rstrip(",") for word in " ".join(model[2].split()).replace(" %", "%").split()]
    if not 1 <= len(words) <= (4 if name == "gemodel" else 1):
        form = "gemodel p [r [1-h [1-k]]]" if name == "gemodel" else f"{name} PROBABILITY"
        raise ValueError(f'{shown(text)} does not have the form "{form}".')
    try:
        values = [parse_probability(words[0])] if name == "ber" else _netem_shares(words)
    except ValueError as error:
        raise ValueError(f"{shown(text)}: {error}") from None
    if name != "gemodel":
        return BitErrors(values[0]) if name == "ber" else Bernoulli(values[0])
    return GilbertElliott(*values) if values[1:] else GilbertElliott(values[0], 1 - values[0])


def _fades(text: str, values: Sequence[str]) -> Fades:
    if not 2 <= len(values) <= 4:
        raise ValueError(
            f'{shown(text)} needs the mean lengths of the good and the bad spells, as in "fades 5 s 200 ms". '
            "The loss when bad and when good may follow."
        )
    try:
        return Fades(parse_time(values[0]), parse_time(values[1]), *map(parse_probability, values[2:]))
    except ValueError as error:
        raise ValueError(f"{shown(text)}: {error}") from None


def _netem_shares(words: Sequence[str]) -> list[float]:
    """netem takes a bare number as per cent. Other keys take it as a fraction, so it must not be both."""
    bare = {word: parse_probability(f"{word}%") for word in words if word[-1:].isdigit()}
    if 0 < (largest := max(bare.values(), default=0)) <= 0.01:
        word = max(bare, key=bare.__getitem__)
        raise ValueError(
            f"{shown(word)} is ambiguous: netem reads it as per cent, and other keys as a fraction. "
            f'Write "{word}%" or "{quantities.format_probability(100 * largest)}".'
        )
    return [bare[word] if word in bare else parse_probability(word) for word in words]
