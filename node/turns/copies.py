"""How often a call or a report is repeated: until a copy costs more than the wait that it may save.

Let each of n receivers miss all c copies with chance m(c). A receiver that does is called again, which takes
its slot, and if any does, another wait follows. That round can fail in the same way, so the time to expect is

    (c * airtime + n * m * slot + wait * (1 - (1 - m)^n)) / (1 - m)

and c is the number that makes this least.
"""

from typing import NamedTuple

from turncast.node.layers import Loss

# However clean a link has been, the next frame may be lost; and however bad, a copy may get through.
_LEAST_LOSS, _MOST_LOSS = 0.02, 0.9
# A receiver that hears only the opening offers still answers, but perhaps too soon, and times nothing.
_UNTIMED = 1 / 8


class Stakes(NamedTuple):
    """What it costs if a call or its answer is lost."""

    receivers: int
    slot: int
    wait: int


def copies(loss: Loss, airtime: int, stakes: Stakes, most: int, *, twice: bool = False) -> int:
    """`airtime` is what one more copy adds to the round. Offers around data go `twice`, before and after."""
    first = min(max(loss.mean, _LEAST_LOSS), _MOST_LOSS)
    again = first + loss.memory * (1 - first)  # the chance that a loss is followed by another

    def expected_time(count: int) -> float:
        missed = first * again ** (count - 1)
        if twice:
            missed = missed**2 + _UNTIMED * missed * (1 - missed)
        anyone = 1 - (1 - missed) ** stakes.receivers
        repeat = stakes.receivers * missed * stakes.slot + anyone * stakes.wait
        return ((1 + twice) * count * airtime + repeat) / (1 - missed)

    return min(range(1, max(1, most) + 1), key=expected_time)
