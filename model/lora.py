"""How long a LoRa frame is on the air, by Semtech's AN1200.13, with an explicit header and a CRC.

Unlike the rest of the model this counts nanoseconds, as the stations and the medium do.
"""

import re
from dataclasses import dataclass

MAX_FRAME = 255  # bytes
_SECOND = 10**9
_SLOW_SYMBOL = 16_000_000  # above this, the modem must optimise for a low data rate
_FORM = re.compile(
    r"sf ?(?P<sf>[0-9]{1,2}) (?:bw ?)?(?P<bandwidth>[0-9]{1,7}(?:[.,][0-9]{1,4})?) ?(?P<kilo>k?)hz "
    r"(?:cr ?)?4 ?[/:] ?(?P<code>[0-9])(?: preamble ?(?P<preamble>[0-9]{1,6}))?"
)


@dataclass(frozen=True, slots=True)
class Lora:
    spreading_factor: int  # SF
    bandwidth: int  # in Hz
    coded_bits: int = 5  # for every 4 bits of data: 5 for a coding rate of 4/5
    preamble: int = 8  # symbols

    def __post_init__(self) -> None:
        for name, value, low, high in (
            ("spreading factor", self.spreading_factor, 7, 12),
            ("bandwidth in Hz", self.bandwidth, 7_800, 1_625_000),
            ("coding rate's denominator", self.coded_bits, 5, 8),
            ("preamble", self.preamble, 6, 65_535),
        ):
            if not low <= value <= high:
                raise ValueError(f"the {name} must be from {low:,} to {high:,}, not {value:,}.")

    @classmethod
    def parse(cls, text: str) -> "Lora":
        """From text such as "SF9 125 kHz 4/5 preamble 16"."""
        form = _FORM.fullmatch(" ".join(re.sub(r",(?![0-9])|[;=]", " ", text[:200].lower()).split()))
        if form is None:
            raise ValueError('write it like "SF9 125 kHz 4/5", which "preamble 16" may follow.')
        hertz = float(form["bandwidth"].replace(",", ".")) * (1000 if form["kilo"] else 1)
        return cls(int(form["sf"]), round(hertz), int(form["code"]), int(form["preamble"] or 8))

    def __str__(self) -> str:
        preamble = f" preamble {self.preamble}" * (self.preamble != 8)
        return f"SF{self.spreading_factor} {self.bandwidth / 1000:.10g} kHz 4/{self.coded_bits}{preamble}"

    def airtime(self, size: int) -> int:
        """Of a frame of `size` bytes."""
        groups = max(0, -(-(8 * size - 4 * self.spreading_factor + 44) // self._group_bits))
        quarter_symbols = 4 * (self.preamble + 8 + groups * self.coded_bits) + 17
        return -(-quarter_symbols * self._chips * _SECOND // (4 * self.bandwidth))

    @property
    def rate(self) -> int:
        """The bit/s at which a frame's bytes go, rounded down."""
        return self._group_bits * self.bandwidth // (self.coded_bits * self._chips)

    @property
    def overhead(self) -> int:
        """The bytes that stand for the rest. With them, no frame takes longer than it would at `rate`."""
        sizes = range(self._group_bits + 1)  # the padding repeats after these
        return max(-(-self.airtime(size) * self.rate // (8 * _SECOND)) - size for size in sizes)

    @property
    def _chips(self) -> int:
        return 1 << self.spreading_factor

    @property
    def _group_bits(self) -> int:
        """What `coded_bits` symbols carry."""
        low_rate = self._chips * _SECOND > _SLOW_SYMBOL * self.bandwidth  # DE
        return 4 * (self.spreading_factor - 2 * low_rate)
