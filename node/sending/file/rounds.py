"""Composes each round of the file protocol: what it carries, and how long it may last."""

from turncast.node.core import MILLISECOND, SECOND, ceil_div
from turncast.node.sending.file.burst import Carrier, Portion, interleaved_blocks, split
from turncast.node.sending.file.calls import Caller, Round
from turncast.node.sending.file.carousel import Carousel
from turncast.node.sending.file.pace import Pace
from turncast.node.sending.file.reprise import manifest_again
from turncast.node.sending.file.roster import Peer, Roster
from turncast.node.sending.file.slots import releases
from turncast.node.sending.file.timers import Timers
from turncast.node.sending.file.window import Budget, Choice, Window
from turncast.node.settings import DEFAULT_GEOMETRY, MAX_BURST, MAX_WINDOW_BYTES, FilePlan
from turncast.node.wire.frames import NO_FINGERPRINT

# The first burst is a sample of the link, since nobody may listen, or all may hold the stream already.
_OPENING_PACKETS, _OPENING_TIME, _OPENING_FEWEST = 128, 2 * SECOND, 8
_OPENING_SHARE = 16  # of a stream that receivers may hold
_OPENING_WAITS = 8  # but where a round is dear, it lasts so many waits
_CHEAP_WAIT = 200 * MILLISECOND
_WAITS_PER_BURST = 64  # so waiting takes under 2% of a long transfer
_WAITS_WHILE_SEARCHING = 16  # for the pace
_SHORTEST_BURST = 250 * MILLISECOND
_UNREAD_BYTES = 14 << 20
_CATCHING_UP = 10 * MILLISECOND  # of a wait, which busy hosts do not spend idle
_LONGEST_BURST = {1: 1_800 * SECOND, 2: 86_400 * SECOND}  # by version; well within what `remaining` can say
_MOST_REPAIR = 4  # times the usual length, for a burst that may be the last
_MOST_SILENT = 16  # times its packets that a block takes, at the highest loss that can be stated
_MOST_BLOCKS = 1_024


class Composer:
    def __init__(
        self, carrier: Carrier, plan: FilePlan, roster: Roster, pace: Pace, timers: Timers, transfer: int
    ) -> None:
        self.carrier, self.frame_size = carrier, carrier.wire.data_size(carrier.terms)
        self.window = Window(carrier.source, plan, carrier.terms.geometry, carrier.wire.version)
        self.caller = Caller(carrier, self.window, plan, roster, pace, timers, transfer)
        self._plan, self._radio = plan, plan.radio
        self._roster, self._pace, self._timers = roster, pace, timers
        self._airtime = plan.radio.airtime(self.frame_size)
        self._rest = Choice([])  # of a plan that was too long for one burst
        self._reprise: list[Portion] = []  # of the manifest, after a burst for silent receivers
        self._carousel = None
        if plan.repeat and carrier.terms.size is not None:
            most = plan.radio.max_burst and plan.radio.max_burst // self._airtime
            self._carousel = Carousel(carrier.terms.geometry, carrier.terms.size, most)
        if self._radio.max_burst is not None:
            self._check_max_burst(self._radio.max_burst)

    def _check_max_burst(self, most: int) -> None:
        offers = self.caller.offers_time(self.carrier.wire, self.carrier.page_size)
        if most < (least := self._airtime + offers):
            # Frames that are sized to suit grow with the burst, to a quarter of it.
            if "payload" in self._plan.choose or self._plan.geometry is DEFAULT_GEOMETRY:
                least = max(least, ceil_div(4 * offers, 3))
            raise ValueError(
                f"max_burst = {most / SECOND:g} s is too short for a frame of {self.frame_size:,} B between "
                f"two offers. The least that would do is {ceil_div(least, MILLISECOND) / 1_000:g} s."
            )

    @property
    def frame(self) -> int:
        """A data frame's time on the link, or in this host if that is longer."""
        return round(self._airtime / min(self._pace.speed, self._pace.host_speed))

    @property
    def cut_short(self) -> bool:
        """Whether the last burst left some of its packets for the next."""
        return bool(self._rest.portions or self._reprise)

    def update_timers(self) -> None:
        self._timers.frame, self._timers.wait = self.frame, self.caller.full_wait()

    def burst_time(self) -> int:
        wait, waits, held = self._timers.wait, _WAITS_PER_BURST, MAX_WINDOW_BYTES
        if self._pace.host_limited:
            # A receiver may be no faster than we are. Near by, it is given no more than it can hold unread.
            wait, waits, held = wait - _CATCHING_UP, _WAITS_WHILE_SEARCHING, _UNREAD_BYTES
        elif self._pace.searching:
            waits = _WAITS_WHILE_SEARCHING
        shortest = min(_SHORTEST_BURST, held // self.frame_size * self.frame)
        return max(waits * wait, shortest, _OPENING_FEWEST * self.frame)

    def _silent_blocks(self) -> int:
        """How many blocks a burst should carry for silent receivers, whose only guard against a fade is that
        each block is spread over a long time. No burst is left much shorter than the others."""
        if not self.window.owes_silent:
            return 0
        left, most = (
            self.window.blocks - self.window.silent_next,
            interleaved_blocks(self.carrier.terms.geometry),
        )
        return ceil_div(left, ceil_div(left, min(most, _MOST_BLOCKS)))

    def _budget(self, first: bool) -> Budget:
        wait, frame, version = self._timers.wait, self.frame, self.carrier.wire.version
        short_wait, size = self.caller.short_wait() / frame, self.carrier.source.size
        if first:
            usual = max(_OPENING_FEWEST, min(_OPENING_PACKETS, _OPENING_TIME // frame))
            packets = ceil_div(size or 0, self.carrier.terms.geometry.payload)
            if self.carrier.terms.fingerprint != NO_FINGERPRINT:
                usual = min(usual, max(2 * _OPENING_FEWEST, packets // _OPENING_SHARE))
            trip = 2 * (self._radio.delay or 0)
            dear = _OPENING_WAITS * (trip + max(0, wait - trip - _CHEAP_WAIT)) // frame
            if size is not None and self.window.bounded:
                # A window that is filled blindly falls short in every block. It then costs a round of repair
                # alone, which is too short for the receivers to decode and store it all in.
                dear = 0
            usual, last = max(usual, dear), max(usual, 2 * dear)
            if self._radio.delay is None:  # it may be long, which is worth some repair
                short_wait = max(short_wait, 4 + min(packets, usual))
        else:
            usual = self.burst_time() // frame
            last = usual + usual // 4
        spread = self._silent_blocks()
        if spread:
            usual = last = max(usual, _MOST_SILENT * spread * self.carrier.terms.geometry.block_packets)
        most = min(_MOST_REPAIR * last, max(1, _LONGEST_BURST[version] // frame))
        if version == 1:
            most = min(most, MAX_BURST)
        if (trial := self._pace.trial_frames) is not None:
            most, last = trial, 0
        room = self.carrier.page_size - self.carrier.wire.report_size(0)
        blocks = self.window.width if version == 1 else min(max(2, room // 2), _MOST_BLOCKS)
        blocks = min(spread or blocks, self.window.width)
        return Budget(
            min(usual, most) if trial is None else trial,
            min(last, most),
            most,
            short_wait,
            self.caller.slot() / frame,
            blocks,
        )

    def _choose(self, number: int, serves: bool) -> Choice:
        # A pipe forgets the blocks that everyone has confirmed since.
        floor, block_bytes = self.carrier.source.floor, self.carrier.terms.geometry.block_bytes
        if rest := [each for each in self._rest.portions if each.block * block_bytes >= floor]:
            return self._rest._replace(portions=rest)
        if self._carousel:
            return Choice(self._carousel.next())
        if reprise := self._reprise:
            self._reprise = []
            return Choice(reprise)
        owed = self.window.owes_silent
        choice = self._choose_from_window(number, serves)
        if owed and self._plan.silent_loss is not None:
            self._reprise = manifest_again(self.carrier, choice.portions, self._plan.silent_loss)
        return choice

    def _choose_from_window(self, number: int, serves: bool) -> Choice:
        if not number:
            # Those that we have yet to meet are taken to lack everything.
            strangers = [Peer(0) for _ in range(self._roster.missing if self._plan.receivers != 0 else 0)]
            return self.window.choose([*self._roster.active, *strangers], self._budget(first=True))
        return self.window.choose(self._roster.active, self._budget(first=False)) if serves else Choice([])

    def compose(self, number: int, now: int, sequence: int, *, serves: bool) -> Round:
        """Unless it `serves`, the round only calls."""
        roster, timers, version = self._roster, self._timers, self.carrier.wire.version
        self.update_timers()
        choice = self._choose(number, serves)
        called = self.caller.to_call(choice)
        open_slots = self.caller.open_slots(number, now, bool(choice.finishing))
        released = roster.take_releases(standing_slots=version == 1)
        round = self.caller.lay_out(number, now, sequence, choice, called, open_slots, releases(released))
        self._rest = Choice([])
        if (most := self._radio.max_burst) is not None:
            round = self._shorten(
                round, sequence, choice, open_slots, released, int(most / self._pace.stretch)
            )
            if round.listens and self._plan.silent_loss is None and not self.window.bounded:
                self.window.take_back(self._rest.portions)  # the reports will make a better plan
                self._rest = Choice([])
        self.caller.tail = (
            round.burst.tail // max(1, len(called) // 16) if not timers.unanswered else self.caller.tail
        )
        round.unheard.update(peer.number for peer in round.called)
        return round

    def _shorten(
        self,
        round: Round,
        sequence: int,
        choice: Choice,
        open_slots: int,
        released: list[int],
        most: int,
    ) -> Round:
        """Cut a burst down to `most`. The rest follows after a pause, and only then is anyone called."""
        called = round.called
        packets, spacing = round.burst.packets, round.burst.spacing
        while (excess := round.burst.duration - most) > 0:
            fitting = round.burst.packets - ceil_div(excess, spacing)
            if fitting >= 1 or round.burst.packets > 1:
                head, rest = split(choice.portions, max(1, fitting))
                self._rest = choice._replace(portions=rest)
                # The first answers, and those that cost no more than the pause, are worth hearing at once.
                dear = self._timers.wait > _OPENING_WAITS * self._timers.pause
                if self.carrier.wire.version > 1 and dear and (round.number or not self._roster.missing):
                    called, open_slots = [], 0
            elif released and self.carrier.wire.version == 1 and round.number % 2:
                # Until it is released, a receiver answers in its old slot, which may be the called one's.
                if not (called or open_slots or round.burst.packets or released[1:]):
                    break
                self._rest, turn = choice, round.number // 2 % len(released)
                head, called, open_slots, released = [], [], 0, released[turn : turn + 1]
            elif len(called) > 1 or released:
                head, released = list(round.burst.portions), []
                called = sorted(called, key=lambda peer: peer.called_in)[: ceil_div(len(called), 2)]
            else:
                break  # the link has slowed so much that no burst fits
            round = self.caller.lay_out(
                round.number, round.start, sequence, Choice(head), called, open_slots, releases(released)
            )
        assert round.burst.packets + sum(portion.packets for portion in self._rest.portions) == packets
        return round
