"""Putting a station together, under asyncio.

`run_sender` and `run_receiver` see a transfer through on any link. `send` and `receive` make the core and
the link for a real network. The commands call these, and add only what a terminal needs.
"""

import asyncio
import os
from collections.abc import Callable, Iterable, Sequence
from contextlib import ExitStack, closing, suppress
from dataclasses import replace
from typing import NoReturn, cast

from turncast.coding import prepare_kernels
from turncast.coding.kernels import never_wait_for_kernels
from turncast.node import arguments
from turncast.node.arguments import Duration, Key, PathName, Place, Quantity
from turncast.node.core import MILLISECOND, Transmission
from turncast.node.delivery.folders.background import BackgroundStore
from turncast.node.delivery.folders.folder_store import FolderStore
from turncast.node.delivery.interfaces import Source, Store
from turncast.node.delivery.sources.file_source import FileSource
from turncast.node.events import Event, Listening, ReceiveEnded, Result, SendEnded, Status
from turncast.node.identity import own_number, own_stamp
from turncast.node.keys import read_key
from turncast.node.links.addressing import is_group, listening_link, resolve, sending_link
from turncast.node.links.beside import WithNeighbours
from turncast.node.links.datagrams import describe
from turncast.node.links.driver import Link, drive
from turncast.node.links.kiss.link import KissLink
from turncast.node.links.kiss.modem import Modem
from turncast.node.links.udp import UdpLink
from turncast.node.neighbours.sharing import Sharing
from turncast.node.receiving.receiver import Receiver
from turncast.node.repeating import Repeater
from turncast.node.sending.block_sender import BlockSender
from turncast.node.sending.file_sender import FileSender
from turncast.node.sending.sizing import SmallMtu
from turncast.node.settings import Geometry, Radio, require_range
from turncast.node.wire.version1 import Wire
from turncast.node.wire.versions import require_encryption

# Asyncio's timers fire up to a millisecond late on an idle host, and slots must allow for that at both ends.
HOST_GUARD = 2 * MILLISECOND
# The vector kernel repays its load in a transfer of so many seconds on the air, or of so many bytes.
_LONG, _LARGE = 1, 256 << 20
_LEAVING = 3  # seconds for the close frames to leave, well within the 10 that `docker stop` allows

Observer = Callable[[Event], None]


async def run_sender(
    core: FileSender | BlockSender,
    link: Link,
    on_event: Observer | None,
    start: int = 0,
    name_results: Callable[[Sequence[Result]], Sequence[Result]] = tuple,
) -> SendEnded:
    """`name_results` may add what the caller knows of the receivers' addresses."""
    ended: list[SendEnded] = []

    def note(event: Event) -> None:
        if isinstance(event, SendEnded):
            ended.append(event := replace(event, results=tuple(name_results(event.results))))
        if on_event is not None:
            on_event(event)

    try:
        await drive(core, link, note, start)
    finally:
        if not core.done:
            await _take_leave(core.close(link.now()), link)
    return ended[0]


async def run_repeater(repeater: Repeater, link: Link, on_event: Observer, start: int = 0) -> NoReturn:
    """Until it is cancelled."""
    try:
        await repeater.run(link, on_event, start)
    finally:
        await _take_leave(repeater.core.close(link.now()), link)


async def _take_leave(closing: Sequence[Transmission], link: Link) -> None:
    """A sender that is cancelled or has failed says so, if its link still lets it."""
    with suppress(OSError, EOFError):  # which covers TimeoutError
        for transmission in closing:
            link.send(*transmission)
        if isinstance(link, UdpLink | KissLink):  # the channel's link empties itself as it closes
            await asyncio.wait_for(link.drain(), _LEAVING)


async def run_receiver(core: Receiver, link: Link, on_event: Observer | None, start: int = 0) -> ReceiveEnded:
    """The first transfer that succeeded, or else the last. EOFError if the link ends before any came."""
    outcomes: list[ReceiveEnded] = []

    def note(event: Event) -> None:
        if isinstance(event, ReceiveEnded) and not (outcomes and outcomes[0].status is Status.COMPLETE):
            outcomes[:] = [event]
        if on_event is not None:
            on_event(event)

    try:
        with suppress(EOFError):
            await drive(core, link, note, start)
    finally:
        core.close(link.now(), "The transfer was cut short.")
        for event in core.take_events():
            note(event)
    if not outcomes:
        raise EOFError("The link has ended, and no transfer came.")
    return outcomes[0]


def usual_radio(rate: Quantity | Radio, modem: Modem | None) -> Radio:
    if isinstance(rate, Radio):
        return rate
    radio = Radio(rate=arguments.read("rate", rate) or 0, guard=HOST_GUARD)
    return modem.radio(radio.rate) if modem else radio


async def send(
    files: PathName | Iterable[PathName] | Source,
    to: Place | Iterable[Place] = (),
    *,
    rate: Quantity | Radio,
    kiss: PathName | Modem | None = None,
    call: str | None = None,
    persist: int | None = None,
    txdelay: Duration | None = None,
    key: Key | None = None,
    encrypt: bool = False,
    receivers: int | None = None,
    silent_loss: Quantity | None = None,
    repeat: bool = False,
    latency: Duration | None = None,
    timeout: Duration | None = None,
    ack_rate: Quantity | None = None,
    delay: Duration | None = None,
    mtu: int | str | None = None,
    max_burst: Duration | None = None,
    overhead: int | str | None = None,
    turnaround: Duration | None = None,
    guard: Duration | None = None,
    payload: int | str | None = None,
    block_packets: int | None = None,
    geometry: Geometry | None = None,
    wire: int | None = None,
    interface: str | None = None,
    ttl: int = 1,
    bind: Place | None = None,
    on_event: Observer | None = None,
) -> SendEnded:
    """Send files and folders to a list of receivers, a multicast group or a modem, and say how each fared.

    The keywords are the flags of `turncast send`, as text or in bit/s, bytes and seconds. `rate` is over
    all the addresses together. `receivers` is how many must confirm: by default one for each unicast
    address, and for a group whoever answers; 0 waits for none.
    """
    source = cast(Source, files) if hasattr(files, "fingerprint") else arguments.paths("files", files)
    addresses, key = arguments.addresses("to", to), read_key(key)
    require_encryption(key, arguments.read("encrypt", encrypt))
    modem = _modem(kiss, bool(addresses), encrypt, call=call, persist=persist, txdelay=txdelay)
    if not addresses and modem is None:
        raise ValueError("There is nobody to send to: give at least one address.")
    options = {
        "receivers": receivers,
        "silent_loss": silent_loss,
        "repeat": repeat,
        "latency": latency,
        "timeout": timeout,
        "wire": wire,
        "encrypt": encrypt,
        "ack_rate": ack_rate,
        "delay": delay,
        "mtu": mtu,
        "max_burst": max_burst,
        "overhead": overhead,
        "turnaround": turnaround,
        "guard": guard,
        "payload": payload,
        "block_packets": block_packets,
    }
    plan = arguments.file_plan(usual_radio(rate, modem), geometry, options)
    interface, on_event = arguments.read("interface", interface), arguments.read("on_event", on_event)
    require_range("ttl", ttl := arguments.read("ttl", ttl) or 0, 0, 255)
    targets = list(dict.fromkeys(await asyncio.to_thread(lambda: list(map(resolve, addresses)))))
    local = None if bind is None else await asyncio.to_thread(resolve, arguments.address("bind", bind))
    if local and modem:
        raise ValueError("bind has no meaning with a KISS modem.")
    unicast = [describe(address) for _, address in targets if not is_group(address)]
    if receivers is None and not repeat and 0 < len(unicast) < len(targets):
        raise ValueError("With both a group and single addresses, say how many receivers must confirm.")
    one_each = receivers is None and not repeat and 0 < len(unicast) == len(targets)
    radio = plan.radio
    share, back = max(1, radio.rate // max(1, len(targets))), radio.ack_rate or radio.rate
    plan = arguments.amend(plan, rate=share, ack_rate=back, receivers=len(unicast) if one_each else None)
    plan = modem.suit(plan) if modem else plan

    def name_results(results: Sequence[Result]) -> Sequence[Result]:
        return _name_missing(_count_addresses(results, len(unicast)) if one_each else results, unicast)

    def make_core(source: Source) -> FileSender:
        return FileSender(source, plan, seed=os.urandom(32), key=key, stamp=own_stamp())

    def all_but_the_end(event: Event) -> None:
        if on_event is not None and not isinstance(event, SendEnded):
            on_event(event)

    with ExitStack() as stack:
        if isinstance(source, list):
            source = stack.enter_context(await asyncio.to_thread(FileSource, source))
        try:
            core = make_core(source)
        except SmallMtu as error:
            raise error.wrapped(modem.wrapper.size if modem else 0) from None
        link = (
            await KissLink.open(modem)
            if modem
            else sending_link(targets, core.frame_size, core.geometry.payload, interface, ttl, local)
        )
        stack.callback(link.close)
        if isinstance(link, UdpLink):
            link.answered = plan.silent_loss is None and not plan.repeat
        # numpy keeps up with any modem, and the load would take the processor from one that is software.
        if not modem and (source.size is None or source.size > min(_LONG * plan.radio.rate // 8, _LARGE)):
            prepare_kernels(wait=False)  # on numpy, making repair packets leaves gaps in a burst
        else:
            never_wait_for_kernels()  # the host may be the limit, and has no time for a needless load
        if plan.repeat and isinstance(source, FileSource):
            await run_repeater(Repeater(core, source, make_core), link, all_but_the_end)
        ended = await run_sender(core, link, all_but_the_end, name_results=name_results)
        await link.drain()
        if plan.silent_loss is not None and isinstance(link, UdpLink):
            # No report would tell of frames that this host kept to itself.
            heard, unserved = {r.address for r in ended.results}, await link.unserved(plan.silent_loss)
            failed = [name for name in unserved if name not in heard and (name in unicast or not heard)]
            ended = replace(
                ended, results=(*ended.results, *(Result(None, n, Status.SILENT) for n in failed))
            )
    if on_event is not None:
        on_event(ended)
    return ended


def _modem(kiss: PathName | Modem | None, addressed: bool, encrypt: bool, **settings: object) -> Modem | None:
    given = {name: arguments.read(name, value) for name, value in settings.items() if value is not None}
    if kiss is None:
        if given:
            raise ValueError(f"{min(given)} has no meaning without kiss.")
        return None
    if addressed:
        raise ValueError("Give either addresses or a KISS modem, not both.")
    modem = replace(kiss if isinstance(kiss, Modem) else Modem(arguments.path("kiss", kiss)), **given)
    if encrypt and modem.call is not None:
        raise ValueError("Amateur rules forbid encryption, so --encrypt is refused with --call.")
    return modem


def _count_addresses(results: Sequence[Result], targets: int) -> tuple[Result, ...]:
    """A receiver that came back under another number must not pass for one that never answered."""
    accounted = len({r.address for r in results if r.address}) + sum(not r.address for r in results)
    return (*results, *[Result(None, None, Status.SILENT)] * (targets - accounted))


def _name_missing(results: Sequence[Result], targets: Sequence[str]) -> tuple[Result, ...]:
    """Give the receivers that were never heard the addresses that no answer came from."""
    unanswered = [target for target in targets if target not in {result.address for result in results}]
    for result in results:
        # A host with several addresses may answer from another than the one that it was sent to.
        if result.address is not None and result.address not in targets:
            port = result.address.rpartition(":")[2]
            alike = [target for target in unanswered if target.endswith(f":{port}")]
            if len(alike) == 1:
                unanswered.remove(alike[0])
    missing = sum(result.receiver is None for result in results)
    if len(unanswered) > missing:
        unanswered = ["one of " + ", ".join(unanswered)] * missing
    names = iter(unanswered)
    return tuple(r if r.receiver is not None else replace(r, address=next(names, None)) for r in results)


async def receive(
    into: PathName | Store,
    listen: Place | None = None,
    *,
    kiss: PathName | Modem | None = None,
    call: str | None = None,
    persist: int | None = None,
    txdelay: Duration | None = None,
    key: Key | None = None,
    encrypt: bool = False,
    once: bool = True,
    overwrite: bool = False,
    silent: bool = False,
    skip_gaps: bool = False,
    number: int | None = None,
    interface: str | None = None,
    neighbours: Place | None = None,
    neighbours_interface: str | None = None,
    on_event: Observer | None = None,
) -> ReceiveEnded:
    """Receive one transfer into a folder, at a local address, from a multicast group or from a modem.

    Without `once`, go on until cancelled, and report each transfer to `on_event`. Senders know this
    receiver by `number`, which by default follows from the host, the folder and the port. Receivers that
    are given one multicast group as `neighbours` recode for each other there.
    """
    if not hasattr(into, "held"):
        into = arguments.path("into", into)
    Wire(key := read_key(key, whole=True))  # refuses a weak key before anything is made
    require_encryption(key, arguments.read("encrypt", encrypt))
    interface, on_event = arguments.read("interface", interface), arguments.read("on_event", on_event)
    arguments.read("skip_gaps", skip_gaps)
    if (number := arguments.read("number", number)) is not None:
        require_range("number", number, 1, 0xFFFF_FFFF)
    group = None if neighbours is None else arguments.address("neighbours", neighbours)
    if (own := arguments.read("neighbours_interface", neighbours_interface)) is not None and group is None:
        raise ValueError("neighbours_interface is of no use without neighbours.")
    link: KissLink | UdpLink
    if modem := _modem(kiss, listen is not None, encrypt, call=call, persist=persist, txdelay=txdelay):
        link, bound, shared = await KissLink.open(modem), modem.address or (modem.where, 0), True
    elif listen is None:
        raise ValueError("There is nowhere to listen: give an address, or a KISS modem.")
    else:
        resolved = await asyncio.to_thread(resolve, arguments.address("listen", listen))
        link, bound = listening_link(resolved, interface, keyed=key is not None)
        shared = is_group(resolved[1])
    with closing(link), ExitStack() as beside:
        both: Link = link
        if group is not None:
            # An interface that was named for the sender's group is only the last resort.
            ways = [own] if own else [None, interface] if shared and not modem else [interface]
            both = beside.enter_context(closing(WithNeighbours(link, group, ways)))
        if isinstance(into, str | os.PathLike):
            store: Store = FolderStore(into, overwrite=overwrite)
            place = os.path.abspath(into)
        else:
            # Only a group's port or a modem's can be shared with another receiver.
            store, place = into, os.urandom(8).hex() if shared else ""
        number = own_number(f"{place} {describe(bound)}") if number is None else number
        if isinstance(store, FolderStore):
            store = BackgroundStore(store)
        sharing = None if group is None else Sharing()
        core = Receiver(
            store,
            number,
            seed=os.urandom(32),
            key=key,
            once=once,
            silent=silent,
            skip_gaps=skip_gaps,
            sharing=sharing,
            encrypt=encrypt,
            decrypts=not (modem and modem.call),
        )
        if modem:
            never_wait_for_kernels()
        else:
            prepare_kernels(wait=False)
        if on_event is not None:
            on_event(Listening(link.now(), *bound, number))
        return await run_receiver(core, both, on_event)
