"""Where code of the user's own comes from, and how its faults are told.

Only a flag or an argument makes an `OwnCode`. A scenario, a log, a journal or a briefing holds no more than
its name, which nothing ever looks up.
"""

import hashlib
import os
import reprlib
import sys
import traceback
import types
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import ClassVar, Self

from turncast.experiments.scenario.keys import suggestion
from turncast.node.quantities import printable, shown

_MAX_CODE = 16 << 20
_LONGEST_NAME = 60
_OUR_FOLDER = os.path.dirname(__file__)


@dataclass(frozen=True, slots=True)
class CodeFile:
    """Carries its code, so that a worker needs no file, and editing the file does not change a sweep."""

    path: str  # absolute
    attribute: str
    code: bytes = field(repr=False)

    @property
    def digest(self) -> str:
        return hashlib.sha256(self.attribute.encode() + b"\n" + self.code).hexdigest()

    def __call__(self) -> object:
        """The file is executed afresh, so that no run inherits another's globals."""
        module = types.ModuleType(f"turncast_own_{self.digest[:16]}")
        module.__file__ = self.path
        sys.modules[module.__name__] = module  # dataclasses look for it there
        # Last, so that it can import its neighbours while a stray numpy.py among them does no harm.
        if (folder := os.path.dirname(self.path)) not in sys.path:
            sys.path.append(folder)
        exec(compile(self.code, self.path, "exec", dont_inherit=True), vars(module))
        if not callable(found := vars(module).get(self.attribute)):
            names = [name for name, value in vars(module).items() if callable(value)]
            hint = suggestion(self.attribute, names)
            raise LookupError(f"{self.path} has no class or function {self.attribute}. {hint}")
        return found


@dataclass(frozen=True, slots=True)
class Ready:
    """Gives an object that its user has made already."""

    given: object

    def __call__(self) -> object:
        return self.given


@dataclass(frozen=True)
class OwnCode:
    """A policy or a protocol, with the name by which scenarios, sweeps and messages know it."""

    KEY: ClassVar[str]  # the scenario key that holds "own:NAME"; its flag is --KEY-from
    ERROR: ClassVar[type[ValueError]]

    name: str
    load: Callable[[], object]  # gives what the user named

    @classmethod
    def from_file(cls, text: str) -> Self:
        """From FILE.py:NAME. It is tried out at once, so that a slip shows before anything is started."""
        path, _, attribute = (part.strip() for part in text.rpartition(":"))
        if not path or not attribute.isidentifier():
            raise ValueError(f"{shown(text)} is not FILE.py:NAME. Write, say, mine.py:my_{cls.KEY}.")
        if not os.path.isfile(path := os.path.expanduser(path)):
            raise ValueError(f"{path}: there is no such file to take a {cls.KEY} from.")
        with open(path, "rb") as file:
            if len(code := file.read(_MAX_CODE + 1)) > _MAX_CODE:
                raise ValueError(f"{path} is too large for a {cls.KEY}'s code. The limit is 16 MiB.")
        own = cls(attribute[:_LONGEST_NAME], CodeFile(os.path.realpath(path), attribute, code))
        own.start()
        return own

    @classmethod
    def from_object(cls, given: object) -> Self:
        wrapped = getattr(given, "func", given)  # a `functools.partial` has no name of its own
        names = (getattr(given, "name", None), getattr(wrapped, "__name__", None), type(given).__name__)
        name = next(each.strip() for each in names if isinstance(each, str) and each.strip())
        return cls(printable(name)[:_LONGEST_NAME].strip(), Ready(given))

    @classmethod
    def opening(cls) -> str:
        """Of every complaint, by which a testbed knows one among a station's words."""
        return f"The {cls.KEY} "

    @classmethod
    def require(cls, name: str | None, given: "OwnCode | None") -> None:
        """Refuse to run a scenario that names code of the user's own, unless that is `given` too."""
        if name and not isinstance(given, cls):
            raise ValueError(
                f"The scenario's {cls.KEY} is own:{name}, and a scenario never loads code. "
                f"Give --{cls.KEY}-from FILE.py:NAME, or another --{cls.KEY}."
            )

    @property
    def file(self) -> CodeFile | None:
        return self.load if isinstance(self.load, CodeFile) else None

    def start(self) -> object:
        """What one run uses."""
        raise NotImplementedError

    def complaint(self, fault: str) -> ValueError:
        return self.ERROR(f"{self.opening()}{self.name} {fault}{'.' * (fault[-1] != '?')}")


def brief(value: object) -> str:
    return printable(reprlib.repr(value))


def account(error: BaseException) -> str:
    """The exception on one line, with the place where it left the user's file."""
    words = printable(f"{type(error).__name__}: {error}"[:500]).rstrip(":. ")
    where = place(traceback.walk_tb(error.__traceback__))
    return f"{words} ({where})" if where else words


def place(stack: Iterable[tuple[types.FrameType, int]]) -> str | None:
    """The innermost line that lies in the user's file, which is the first on the stack that is not ours."""
    lines = [(frame.f_code.co_filename, line) for frame, line in stack]
    theirs = [(path, line) for path, line in lines if os.path.dirname(path) != _OUR_FOLDER]
    if not theirs:
        return None
    path, line = [each for each in theirs if each[0] == theirs[0][0]][-1]
    return f"{os.path.basename(path)}, line {line}"
