"""Sequences of edits, sends, kills, outages, restarts and replays, at one receiver with a real folder.

The promise: a name only ever holds a version that existed at the sender, never goes back to an earlier one,
and holds at least the version that a sender was told it has.
"""

import random
import tempfile
from pathlib import Path
from typing import NamedTuple

from support.cores import KEY, noise
from support.inbox import ONE_WAY, Inbox
from turncast.node import SendEnded, Status

# What is edited. The last two are one name, as a file and as a folder.
PATHS = ("a", "large", "z", "shape", "shape/inner")
WAYS = {
    "two-way": {},
    "two-way in version 1": {"wire": 1},
    "patient": {"timeout": 300 * 10**9},
    "one-way": ONE_WAY,
    "one-way in version 2": ONE_WAY | {"wire": 2},
}
PAUSES = (0.02, 0.1, 0.3, 0.6, 2, 7, 45)  # seconds. A transfer takes about one, and is given up after 41
SKEWS = (0, 3_600, -3_600, -20)  # seconds by which the sender's clock is ahead


class Model:
    """Each step is taken at a real receiver. Beside it, the model knows which versions have existed."""

    def __init__(self, keyed, skew):
        self._folder = tempfile.TemporaryDirectory()
        self.inbox = Inbox(Path(self._folder.name), KEY if keyed else None)
        self._keyed, self._skew = keyed, skew
        self._versions = {}  # the number of each content that has existed, by its path and itself
        self._current = {}  # by top-level name: the number of the sender's version,
        self._least = {}  # and of the earliest that the receiver may hold
        self._sent = {}  # by sender: `_current` when it began
        self._events = 0
        for path in PATHS[:-1]:
            self.edit(path, False)

    def _pick(self, senders, choice):
        return senders[-1 - choice % len(senders)] if senders else None

    def _running(self):
        return [name for name, core in self.inbox.bench.stations.items() if name != "r" and not core.done]

    def edit(self, path, longer):
        number = len(self._versions)
        data = noise((60_000 if path == "large" else 300) + 100 * longer, number)
        self.inbox.write(path, data)
        self._versions[path, data] = self._current[path.partition("/")[0]] = number

    def send(self, way, heard, pause):
        name = self.inbox.start(skew=self._skew, **WAYS[way])
        self._sent[name] = dict(self._current)
        if not heard:
            self.inbox.cut_off.add(name)
        self.wait(pause)

    def kill(self, choice):
        if name := self._pick(self._running(), choice):
            self.inbox.kill(name)

    def break_or_mend_link(self, choice):
        if name := self._pick(self._running(), choice):
            self.inbox.cut_off ^= {name}

    def restart(self, killed):
        self.inbox.restart(killed=killed)

    def replay(self, choice):
        """Without a key, anyone may send anything."""
        if self._keyed and (name := self._pick(list(self._sent), choice)):
            self.inbox.replay(name)

    def take_away(self, path):
        """As whoever uses the files may. Only under a key is that remembered across a restart."""
        if self._keyed and (file := self.inbox.copy / path).is_file():
            file.unlink()

    def wait(self, pause):
        self.inbox.wait(pause, self._watch)

    def _watch(self):
        news, self._events = self.inbox.bench.events[self._events :], len(self.inbox.bench.events)
        if news:
            self.check()
        for name, event in news:
            if isinstance(event, SendEnded) and event.results and event.succeeded:
                for top, number in self._sent[name].items():
                    assert self._least.get(top, -1) >= number, f"{name} was told that {top} had arrived"

    def check(self):
        for path in PATHS:
            if (file := self.inbox.copy / path).is_file():
                number, top = self._versions.get((path, file.read_bytes())), path.partition("/")[0]
                assert number is not None, f"{path} holds a version that never existed"
                least = self._least.get(top, 0)
                assert number >= least, f"{path} went back from version {least} to {number}"
                self._least[top] = number

    def settle(self):
        """Whatever has happened, a last send brings everything, and what is still about undoes none of it."""
        name = self.inbox.start(skew=self._skew)
        self._sent[name] = dict(self._current)
        self.wait(60)
        assert self.inbox.bench.statuses(name) == [Status.COMPLETE]
        self.inbox.cut_off.clear()
        self.wait(500)
        self.check()
        assert self._least == self._current

    def outcomes(self):
        """How many sends were confirmed, and how many were not."""
        ended = [event for _, event in self.inbox.bench.events if isinstance(event, SendEnded)]
        confirmed = sum(bool(event.results) and event.succeeded for event in ended)
        return confirmed, len(self._sent) - confirmed

    def close(self):
        self.inbox.close()
        self._folder.cleanup()


# Each step, with what each of its arguments may be.
STEPS = {
    "edit": (PATHS, (False, True)),
    "send": (tuple(WAYS), (True, True, False), PAUSES),
    "kill": (range(4),),
    "break_or_mend_link": (range(4),),
    "restart": ((False, True),),
    "replay": (range(8),),
    "take_away": (PATHS,),
    "wait": (PAUSES,),
}


class Case(NamedTuple):
    keyed: bool
    skew: int
    steps: list

    @property
    def fault(self):
        return "with recordings" if self.keyed else "without a key"


def draw(seed):
    draws = random.Random(seed)
    names = draws.choices([*STEPS, "edit", "edit", "send"], k=draws.randint(10, 40))
    steps = [(name, *map(draws.choice, STEPS[name])) for name in names]
    return Case(draws.random() < 0.6, draws.choice(SKEWS), steps)


def run_case(case):
    model = Model(case.keyed, case.skew)
    try:
        for name, *arguments in case.steps:
            getattr(model, name)(*arguments)
            model.check()
        model.settle()
        return model.outcomes()
    finally:
        model.close()
