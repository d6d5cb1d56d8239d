"""A burst policy of the user's own, and a guard on what it does."""

from collections.abc import Sequence
from numbers import Integral
from typing import TYPE_CHECKING, Any

from turncast.experiments.own.code import OwnCode, account, brief
from turncast.node.quantities import printable
from turncast.node.settings import MAX_BURST

if TYPE_CHECKING:
    from turncast.model import BurstPolicy


class PolicyError(ValueError):
    """A policy of the user's own raised an exception, which is then the cause, or returned nonsense."""


class OwnPolicy(OwnCode):
    """A policy, which runs then use as it is, or what gives one when called."""

    KEY, ERROR = "policy", PolicyError

    def start(self) -> "BurstPolicy":
        try:
            given = self.load()
            policy = given() if callable(given) and not is_policy(given) else given
        except (Exception, SystemExit) as error:
            raise self.complaint(f"could not be made: {account(error)}") from error
        for method in ("burst(needs)", "observe(receiver, sent, heard)"):
            if not callable(getattr(policy, method.partition("(")[0], None)):
                raise self.complaint(
                    f"is no BurstPolicy: its {printable(type(policy).__name__)} lacks {method}"
                )
        return _Guarded(self, policy)


def is_policy(given: object) -> bool:
    """Whether it is one already, and not a class or a function that gives one."""
    return hasattr(given, "burst") and not isinstance(given, type)


class _Guarded:
    def __init__(self, code: OwnPolicy, policy: Any) -> None:
        self._code, self._policy = code, policy
        self._round = 0  # from 1, over the whole run

    def burst(self, needs: Sequence[int]) -> int:
        self._round += 1
        try:
            frames = self._policy.burst(list(needs))  # a copy, so that a complaint shows them as they were
        except (Exception, SystemExit) as error:
            raise self._failure(f"burst({brief(needs)}) raised {account(error)}") from error
        if isinstance(frames, Integral) and not isinstance(frames, bool) and 1 <= int(frames) <= MAX_BURST:
            return int(frames)
        rule = f"A burst is an int from 1 to {MAX_BURST:,}"
        raise self._failure(f"burst({brief(needs)}) returned {brief(frames)}. {rule}")

    def observe(self, receiver: int, sent: int, heard: int | None) -> None:
        try:
            self._policy.observe(receiver, sent, heard)
        except (Exception, SystemExit) as error:
            raise self._failure(f"observe{receiver, sent, heard} raised {account(error)}") from error

    def _failure(self, fault: str) -> ValueError:
        return self._code.complaint(f"failed in round {self._round}: {fault}")
