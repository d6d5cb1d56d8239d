"""A protocol of the user's own: an `async def` that runs once for each station."""

import inspect
from collections.abc import Callable, Coroutine
from typing import Any, Self, TypeAlias

from turncast.experiments.own.code import OwnCode, account
from turncast.experiments.own.station import Station

ProtocolFunction: TypeAlias = Callable[[Station], Coroutine[Any, Any, object]]


class ProtocolError(ValueError):
    """A protocol of the user's own raised an exception, which is then the cause, or let no time pass."""


class OwnProtocol(OwnCode):
    KEY, ERROR = "protocol", ProtocolError

    @classmethod
    def from_object(cls, given: object) -> Self:
        own = super().from_object(given)
        own.start()  # which only checks it
        return own

    def start(self) -> ProtocolFunction:
        try:
            given: Any = self.load()
        except (Exception, SystemExit) as error:
            raise self.complaint(f"could not be loaded: {account(error)}") from error
        form = f"Write `async def {self.name}(station)`"
        if not (inspect.iscoroutinefunction(given) or inspect.iscoroutinefunction(type(given).__call__)):
            raise self.complaint(f"is no coroutine function. {form}")
        try:
            inspect.signature(given).bind(None)
        except TypeError:
            raise self.complaint(f"does not take just one argument. {form}") from None
        function: ProtocolFunction = given
        return function
