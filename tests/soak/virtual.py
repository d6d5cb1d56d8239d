"""Runs one case on the virtual clock, with its fault, and checks every promise on it."""

import math
import os
import random
import re
import tempfile
from collections import deque
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

from support.cores import KEY, ScriptedLivePipe, ScriptedPipe
from turncast.channel import Medium
from turncast.experiments.scenario.definition import medium_settings
from turncast.experiments.scenario.loading import with_overrides
from turncast.experiments.scenario.schedule import schedule
from turncast.experiments.testbed.briefing import receiver_core, sender_core
from turncast.experiments.testbed.provisioning import briefings
from turncast.experiments.testbed.virtual import VirtualClock
from turncast.node import FolderStore, MemorySource, MemoryStore, ReceiveEnded, SendEnded, Status
from turncast.node.arguments import read
from turncast.node.core import MILLISECOND, NEIGHBOURS
from turncast.node.settings import DEFAULT_TIMEOUT, default_timeout, longest_silence
from turncast.node.wire.frames import PROBE_FINGERPRINT, FrameError, Offer
from turncast.node.wire.version1 import Wire

_IDLE_STEPS = 20_000
_IN_MEMORY = "/dev/shm" if os.access("/dev/shm", os.W_OK) else None  # where a sync costs nothing


class Host:
    """A `Core` that holds a station, and kills, starts, pauses or pesters it as `script` says."""

    def __init__(self, make, script, draws):
        self.now = 0
        self.deaf_until = self.mute_until = 0  # on the link to the sender
        self._make, self._script, self._draws = make, deque(script), draws
        self._core = None
        self._held = None  # what has come during a pause
        self._pestered = False

    @property
    def done(self):
        return self._core.done if self._core else not self._script

    @property
    def deadline(self):
        own = self._core.deadline if self._core and self._held is None else None
        if not self._script:
            return own
        return self._script[0][0] if own is None else min(own, self._script[0][0])

    def receive(self, frames, now, origin=None):
        if now < self.deaf_until and origin != NEIGHBOURS:
            return
        if self._held is not None:
            self._held.append((frames, origin))
        elif self._core:
            if self._pestered:
                cut = frames[0][: self._draws.randrange(len(frames[0]))]
                self._core.receive([cut, cut + self._draws.randbytes(9)], now, "stranger")
            self._core.receive(frames, now, origin)

    def advance(self, now):
        self.now = now
        while self._script and self._script[0][0] <= now:
            getattr(self, self._script.popleft()[1])()
        said = self._core.advance(now) if self._core and self._held is None else []
        return [each for each in said if each.to == NEIGHBOURS] if now < self.mute_until else said

    def take_events(self):
        return self._core.take_events() if self._core else []

    def start(self):
        self._core = self._make()

    def kill(self):
        # Closing only lets go of descriptors, as the kernel would. What the station says of it is not heard.
        if hasattr(self._core, "close"):
            self._core.close(self.now)
        self._core = None

    def pause(self):
        self._held = []

    def resume(self):
        held, self._held = self._held, None
        for frames, origin in held:
            self.receive(frames, self.now, origin)

    def pester(self):
        self._pestered = True


class Outdated(Host):
    """Its receiver knows nothing of version 2, so it answers the offer that asks after its like."""

    def __init__(self, key, *arguments):
        super().__init__(*arguments)
        self._wire = Wire(key)

    def receive(self, frames, now, origin=None):
        for raw in frames:
            with suppress(FrameError):
                frame = self._wire.parse(raw)
                if isinstance(frame, Offer) and frame.parameters.fingerprint == PROBE_FINGERPRINT:
                    raw = self._wire.encode(
                        frame._replace(parameters=frame.parameters._replace(fingerprint=bytes(16)))
                    )
                super().receive([raw], now, origin)


class Transmitter(Host):
    """Holds its sender to the `limits` that it was given."""

    def __init__(self, radio, limits, *arguments):
        super().__init__(*arguments)
        self._radio, self._limits = radio, limits
        self._keyed = self._end = 0
        self.spoke_version_1 = False

    def start(self):
        super().start()
        self._keyed = 0

    def advance(self, now):
        transmissions = super().advance(now)
        for each in transmissions:
            assert max(map(len, each.frames)) <= self._limits.get("mtu", 1 << 16), "a frame exceeds the mtu"
            self.spoke_version_1 |= any(frame[0] >> 4 == 1 for frame in each.frames)
            if most := self._limits.get("max_burst"):
                airtime = sum(self._radio.airtime(len(frame)) for frame in each.frames)
                self._keyed = airtime + self._keyed * (each.start - self._end < most // 16 - 1_000)
                self._end = each.start + airtime
                assert self._keyed <= most, f"a burst of {self._keyed} ns exceeds max_burst, {most} ns"
        return transmissions


def _within_reason(make, told):
    """Limits that the sender refuses are raised, once each, to the least that it says would do."""
    raised = set()
    while True:
        try:
            return make()
        except ValueError as error:
            refusal = re.fullmatch(r"(mtu|max_burst) = .* The least that would do is (.*)\.", str(error))
            if not refusal or refusal[1] in raised:
                raise
            raised.add(refusal[1])
            told[refusal[1]] = read(refusal[1], refusal[2].replace(",", ""))


def _scripts(case, stations, draws):
    """A script for each station, and the one that the fault befalls."""
    who, _, what = (case.fault or "").partition(" ")
    victim = 0 if who == "sender" else draws.randrange(1, stations)
    pulse = case.plain_pulse if case.default_timeout else case.pulse
    at = round(draws.uniform(0.1, 4) * pulse)
    until = at + round(draws.uniform(0.1, 4) * pulse)
    scripts = [[(0, "start"), *[(0, "pester")] * (who == "junk")] for _ in range(stations)]
    scripts[victim] += {
        "paused": [(at, "pause"), (until, "resume")],
        "restarted": [(at, "kill"), (until, "start")],
        "killed": [(at, "kill")],
    }.get(what, [])
    if what == "late":
        scripts[victim] = [(at, "start")]
    return scripts, victim


def _may_fail(case, victim, receivers):
    """The receivers that the fault is allowed to cost their confirmation."""
    if case.fault in ("sender killed", "return cut"):
        return set(receivers)
    if case.fault == "receiver killed":
        return {victim}
    # The block protocol has no way back to an earlier block, and a pipe none to what all had confirmed.
    if case.fault == "receiver restarted" and (case.protocol != "file" or case.piped):
        return {victim}
    return set()


def run_case(case):
    """How many receivers were confirmed, and how many were not. A broken promise is an exception."""
    if not case.on_disk:
        return _run(case, None)
    with tempfile.TemporaryDirectory(prefix="turncast-soak-", dir=_IN_MEMORY) as folder:
        return _run(case, Path(folder))


def _scenario(case):
    """The case's scenario, with the timeout that the soak states and any fault that is the link's."""
    scenario = case.scenario
    # The faults and outages last a few pulses, which on the slowest links is beyond the default timeout.
    if case.pulse > 10**9 / 2 and not case.default_timeout:
        scenario = with_overrides(scenario, {"timeout": f"{60 * case.pulse} ns"})
    # A sender that never pauses takes a step for each frame, however long it has to wait for an answer.
    if case.unpaused:
        affordable = max(12 * case.pulse, _IDLE_STEPS // 2 * schedule(scenario).packet)
        timeout = min(scenario.timeout or default_timeout(schedule(scenario).wait), affordable)
        scenario = with_overrides(scenario, {"timeout": f"{timeout} ns"})
    if case.fault == "return cut":
        scenario = with_overrides(scenario, {"ack_loss_changes": f"100% at {case.pulse} ns"})
    return scenario


def _run(case, folder):
    draws, scenario = random.Random(f"fault {case.seed}"), _scenario(case)
    key, told = KEY if case.keyed else None, briefings(scenario, case.seed)
    receivers = range(1, scenario.receivers + 1)
    memories = {number: MemoryStore() for number in receivers}
    seeds = iter(
        [told[0], briefings(scenario, case.seed + 1)[0]] if case.fault == "sender restarted" else told
    )

    said = dict(case.told)

    def sender():
        if case.piped:
            ((name, data),) = case.files.items()
            kind = ScriptedLivePipe if "latency" in said else ScriptedPipe
            source = kind(name, data, lambda: hosts[0].now / writing)
        else:
            source = MemorySource(case.files)
        own = replace(next(seeds), choose=case.told.get("choose", ()))
        own = replace(own, radio=replace(own.radio, delay=None)) if case.blind else own
        core = _within_reason(lambda: sender_core(own, source, key=key, **said), said)
        if case.protocol == "file" and not case.piped:
            source.fingerprint = b"the same content"
        return core

    def receiver(number):
        store = FolderStore(folder / str(number)) if folder else memories[number]
        options = {"once": case.fault != "sender restarted", "encrypt": "encrypt" in said}
        return receiver_core(told[number], number, store, key=key, **options)

    def held(number):
        if folder is None:
            return memories[number].files
        paths = (path for path in folder.glob(f"{number}/[!.]*") if path.suffix != ".unverified")
        return {path.name: path.read_bytes() for path in paths}

    ended, finished = [], set()

    def listen(station, event):
        if isinstance(event, SendEnded):
            ended.append(event)
            for host in hosts[1:] if "close" in case.lost_at_the_end else ():
                host.deaf_until = math.inf
            for result in event.results:
                if result.status is Status.COMPLETE:
                    assert held(result.receiver) == case.files, (
                        f"false success for receiver {result.receiver}"
                    )
        elif isinstance(event, ReceiveEnded) and event.status is Status.COMPLETE:
            assert held(station) == case.files, f"receiver {station} claims what it lacks"
            finished.add(station)
            until = clock.now + case.cut_share * (scenario.timeout or DEFAULT_TIMEOUT)
            if "confirmation" in case.lost_at_the_end:
                hosts[station].mute_until = until
            if "calls" in case.lost_at_the_end:
                hosts[station].deaf_until = until

    writing = draws.choice([1, 3, 10]) * case.plain_pulse
    scripts, victim = _scripts(case, 1 + len(receivers), draws)
    hosts = [Transmitter(told[0].radio, said, sender, scripts[0], draws)]
    for number in receivers:
        kind = partial(Outdated, key) if number == case.outdated else Host
        hosts.append(kind(partial(receiver, number), scripts[number], draws))
    medium = Medium(medium_settings(scenario, case.seed))
    plan = told[0].plan
    cycling = (100 * case.pulse + longest_silence(plan)) // plan.packet if case.unpaused else 0
    looks = writing // MILLISECOND * ("latency" in said)  # at a live pipe, while its writer is slow
    clock = VirtualClock(medium, hosts, listen, idle_steps=_IDLE_STEPS + cycling + looks)
    clock.run()
    for number in receivers:
        _run_down(hosts[number], clock.now)
        if number in finished and "restarted" not in str(case.fault):
            assert hosts[number].done, f"receiver {number} is done and does not leave"
        assert all(case.files.get(name) == data for name, data in held(number).items()), "wrong bytes"
    for path in folder.glob("*/*.unverified") if folder else ():
        (data,) = case.files.values()
        assert case.piped and data.startswith(path.read_bytes()), "wrong bytes kept of a broken stream"
    results = ended[0].results if ended else ()
    failed = set(receivers) - {result.receiver for result in results if result.status is Status.COMPLETE}
    cramped = "max_burst" in said and not hosts[0].spoke_version_1  # its bursts have no room for that version
    assert failed - {case.outdated if cramped else None} <= _may_fail(case, victim, receivers), (
        f"needless failure, {case.protocol}: {[r.status.value for r in results]}"
    )
    return len(receivers) - len(failed), len(failed)


def _run_down(host, now):
    """With the sender gone, a receiver must come to rest."""
    for _ in range(100):
        if host.done or host.deadline is None:
            return
        now = max(now, host.deadline)
        host.advance(now)
    raise AssertionError("a receiver hangs")
