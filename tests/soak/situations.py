"""Runs a situation that a test has written out, and checks on it every promise that the soak checks."""

import random

from soak import cases, virtual

from turncast.node.core import SECOND

_SMALL = {"loss": 0, "block_packets": 4, "payload": 100, "field_bits": 8}


def confirmed(seed, link, sizes, *, protocol="file", fault=None, pulse=0.5, **options):
    """How many receivers were confirmed, of files of these `sizes`.

    `link` has scenario keys, and `options` fields of `Case`. A `fault` comes within four times `pulse`, which
    is in seconds, and lasts for up to as long. The timeout is the default, unless `link` states one.
    """
    draws, nanoseconds = random.Random(seed), round(pulse * SECOND)
    case = cases.Case(
        seed=seed,
        protocol=protocol,
        keys=cases.PROTOCOLS[protocol] | _SMALL | link,
        pulse=nanoseconds,
        plain_pulse=nanoseconds,
        files={f"file {index}": draws.randbytes(size) for index, size in enumerate(sizes)},
        fault=fault,
        default_timeout=True,
        **{"keyed": False, "piped": False, "on_disk": False} | options,
    )
    return virtual.run_case(case)[0]
