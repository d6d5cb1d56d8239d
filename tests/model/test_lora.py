import pytest

from turncast.model.lora import Lora


@pytest.mark.parametrize(
    ("settings", "size", "milliseconds"),
    [
        ("SF12 125 kHz 4/5", 64, 2793.5),
        ("SF7 125 kHz 4/5", 235, 368.9),
        ("sf7, BW125kHz, CR 4/5, preamble 16", 235, 368.9 + 8 * 1.024),
        ("SF11 250 kHz 4/8", 20, 8.192 * (12.25 + 8 + 4 * 8)),  # a symbol is short enough for DE = 0
    ],
)
def test_airtime_is_semtechs(settings, size, milliseconds):
    assert Lora.parse(settings).airtime(size) / 1e6 == pytest.approx(milliseconds, abs=0.1)


@pytest.mark.parametrize("factor", range(7, 13))
@pytest.mark.parametrize("others", [(125_000, 5, 8), (7_800, 8, 100), (500_000, 6, 6)])
def test_its_rate_and_overhead_bound_every_frame_closely(factor, others):
    lora = Lora(factor, *others)
    overhead = lora.overhead
    spare = [(size + overhead) * 8e9 / lora.rate / lora.airtime(size) for size in range(1, 256)]
    assert min(spare) >= 1 and spare[-1] < 1.12
    assert Lora.parse(str(lora)) == lora
