"""A command's --help: its flags in groups, and an example at the end.

A flag's name decides its group, so it stands in the same one in every command. A scenario key that no
pattern names describes the link. Any other flag is the command's own, and those come first.
"""

import re

import click

KEY_PREFIX = "scenario_key_"  # keeps the scenario's keys apart from a command's own parameters

_OWN, _LINK = "Options", "The link"
# In the order shown. Each pattern matches the start of a name, less any "ack-", up to a hyphen or its end.
_GROUPS = {
    _OWN: "help|power",
    "Addresses": "to|listen|forward|group|interface|ttl|bind|channel|neighbours",
    "Radio modem": "kiss|call|persist|txdelay|serial|modem|pad",
    _LINK: "rate$|delay$|loss$|receivers|mtu|overhead|turnaround|max-burst",
    "Faults and changes on the link": "jitter|reorder|duplicate|corrupt|outages|.*-changes",
    "The receivers' side link": "side",
    "The protocol": (
        "protocol|time-limit|payload|block|blocks-per|field|policy|scheme|guard|timeout|wire"
        "|repeat|latency|silent"
    ),
    "The clock": "clock|timing|speed",
    "Security": "key|encrypt",
    "Output": "out|json|quiet|verbose|log|pcap|(no-)?html|timeline|plot|format|save",
}
_EXAMPLES = {
    "run": ["run geo-file --loss 20% --receivers 3 --clock virtual"],
    "model": ["model paper --loss 30% --delay 270ms"],
    "report": ["run --clock virtual --out first", "report first"],
    "reproduce": ["reproduce --out figures"],
    "sweep": ["sweep --vary loss=10%,30%,50% --seeds 3"],
    "compose": ["compose geo-file --receivers 3 --out lab"],
    "channel": ["channel geo-file --forward 127.0.0.1:5000=127.0.0.1:5001"],
    "send": ["send photos --to 127.0.0.1:5000 --rate 10Mbit/s"],
    "receive": ["receive --listen 127.0.0.1:5000 --into inbox"],
    "attach": ["attach --protocol-from mine.py:mine --channel 127.0.0.1:9000 --id 1"],
    "scenarios": ["scenarios leo > pass.toml", "scenarios pass.toml --describe"],
    "bench": ["bench --size 64MiB"],
}


class GroupedCommand(click.Command):
    """The same command, with that help."""

    def __init__(self, command: click.Command) -> None:
        vars(self).update(vars(command))

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        groups: dict[str, dict[str, tuple[str, str]]] = {title: {} for title in _GROUPS}
        for option in self.get_params(ctx):
            if not isinstance(option, click.Option) or not (record := option.get_help_record(ctx)):
                continue
            name = max(option.opts, key=len).lstrip("-")
            is_key = str(option.name).startswith(KEY_PREFIX)
            twin = name.removeprefix("ack-")
            rows = groups[group_of(twin, _LINK if is_key else _OWN)]
            if is_key and twin in rows:
                rows[twin] = rows[twin][0].replace(" ", f", --{name} ", 1), rows[twin][1]
            else:
                rows[name] = record
        for title, rows in groups.items():
            if rows:
                with formatter.section(title):
                    formatter.write_dl(list(rows.values()))
                    if title == _LINK and any(", --ack-" in flags for flags, _ in rows.values()):
                        formatter.write_paragraph()
                        formatter.write_text(
                            "The --ack- flag of a pair sets the same for the way back to the sender."
                        )

    def format_epilog(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        with formatter.section("Example"):
            for line in _EXAMPLES[str(self.name)]:  # not wrapped, so that they can be pasted
                formatter.write(f"  turncast {line}\n")


def group_of(name: str, otherwise: str) -> str:
    return next(
        (title for title, start in _GROUPS.items() if re.match(f"(?:{start})(?:-|$)", name)), otherwise
    )
