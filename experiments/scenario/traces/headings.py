"""What a column's heading says that it holds. A heading that says nothing known is never guessed."""

import re

from turncast.experiments.scenario.traces.tables import words

# These serve in headings, and as a status column's values.
_LOST = {
    *("lost", "loss", "losses", "drop", "drops", "dropped", "erased", "erasure", "missed", "missing"),
    *("erasures", "unheard", "undelivered", "unanswered", "unacked", "errors", "timeouts"),
    *("timeout", "timedout", "timed", "unreachable", "fail", "failed", "failure", "error"),
    *("verloren", "verlust", "perdu", "perte", "perdido", "perso"),
}
_DELIVERED = {
    *("received", "recv", "rcvd", "rx", "delivered", "arrived", "ok", "success", "successful", "acked"),
    *("reply", "replied", "answered", "alive", "reachable", "heard", "decoded", "got", "seen"),
    *("empfangen", "reçu", "recibido", "ricevuto"),
}
_NEGATIONS = {"not", "no", "non", "nicht", "never", "without", "free"}
SEQUENCE_NAMES = {"seq", "seqno", "seqnum", "sequence"}
TIME_NAMES = {
    *("time", "times", "t", "timestamp", "timestamps", "ts", "date", "datetime", "elapsed", "epoch"),
    *("start", "zeit", "temps"),
}
# Any other word may make it a time of another kind, as in "response time".
_BESIDE_TIME = {
    *("unix", "utc", "gmt", "local", "iso", "wall", "clock", "stamp", "relative", "rel", "offset", "since"),
    *("in", "of", "day", "interval", "sample", "test", "log", "mahimahi"),
}
_RATE_NAMES = {"rate", "bitrate", "throughput", "goodput", "bandwidth", "bw", "capacity", "speed"}
_ONE_WAY = re.compile(r"\b(?:one ?way|owd)\b")
_ROUND_TRIP = re.compile(r"\b(?:round ?trip|two ?way|s?rtt|rtd|ping)\b")
_NO_DELAY = {"jitter", "variation", "variance", "spread", "std", "stddev", "mdev", "deviation", "ipdv"}
_TIME_UNIT = re.compile(r"[mnuµ]?s|[mnu]?secs?|(?:milli|micro|nano)?seconds?|min|minutes?|hours?")
_RATE_UNIT = re.compile(
    r"(?<![^\W_])((?:[kmg]i?|kilo|mega|giga)?(?:bits?|bytes?|b))"
    r"[ _.]?(?:/|p|per[ _.]|[_.])(?:s|sec|second)(?![^\W_])",
    re.I,
)


def means_loss(text: str) -> bool | None:
    """What a heading or a status says, if it says one thing."""
    found = set(words(text))
    lost, delivered = bool(found & _LOST), bool(found & _DELIVERED)
    return None if lost == delivered else lost != bool(found & _NEGATIONS)


def is_time(name: str) -> bool:
    """Whether this is when each row was measured, as "time_s" and "ms" are."""
    telling = set(words(name)) - _BESIDE_TIME
    return bool(telling) and all(word in TIME_NAMES or _TIME_UNIT.fullmatch(word) for word in telling)


def is_rate(name: str) -> bool:
    """A "loss rate" is none."""
    return bool(rate_unit(name) or (set(words(name)) & _RATE_NAMES and not means_loss(name)))


def crossings(name: str) -> int | None:
    """How often a delay with this heading crosses the link: 1 or 2. "Latency" is used for both."""
    text = " ".join(words(name))
    if set(words(name)) & _NO_DELAY or means_loss(name):
        return None
    if _ONE_WAY.search(text):
        return 1
    return 2 if _ROUND_TRIP.search(text) else 1 if {"delay", "delays"} & set(words(name)) else None


def rate_unit(name: str) -> str:
    unit = _RATE_UNIT.search(re.sub(r"(?<=[a-z]{2})(?=[KMG])", " ", name))
    if unit is None:
        return ""
    return (unit[1].lower() if unit[0].endswith("PS") else unit[1]) + "/s"


def time_unit(name: str) -> str:
    units = [word for word in words(name) if _TIME_UNIT.fullmatch(word)]
    return units[-1] if units and not rate_unit(name) else ""


def share_unit(name: str) -> str:
    return "%" if "%" in name or set(words(name)) & {"pct", "percent", "percentage", "prozent"} else ""
