"""What `sweep` and `reproduce` share: working through a journal's trials under a progress bar."""

import sys
import time
from contextlib import closing
from typing import TYPE_CHECKING

import click

from turncast.node.quantities import printable

if TYPE_CHECKING:
    from turncast.experiments.sweeps.journal import Journal
    from turncast.experiments.sweeps.pool import Finished

_BAR = 24
_LINE_EVERY = 5.0  # seconds, where standard error is not a terminal
_ENOUGH = 3  # points to reckon the time left from: the first ones also pay for starting the workers


def work_through(journal: "Journal", finished: "Finished", quiet: bool) -> None:
    """Record each outcome as it comes."""
    total, before = len(journal.trials), len(journal.outcomes)
    points = f"{total:,} point{'s' * (total != 1)}"
    # The time left is reckoned in bytes, since one point may send many times what another does.
    work = left = sum((trial.size or 0) + 1 for trial in journal.unfinished.values())
    redraws, began, due = sys.stderr.isatty(), time.monotonic(), 0.0

    def show() -> None:
        nonlocal due
        done, now = len(journal.outcomes), time.monotonic()
        if quiet or (now < due and done < total):
            return
        due = now + (0 if redraws else _LINE_EVERY)
        line = f"[{'#' * (_BAR * done // total):{_BAR}}] {done:,} of {points}"
        if before + _ENOUGH <= done < total:
            line += f", about {(now - began) * left / (work - left):,.0f} s left"
        click.echo(f"\r{line:78}" if redraws else line, nl=not redraws, err=True)

    if not quiet:
        doing = f"Resuming with {before:,} of {points} done" if before else f"Running {points}"
        click.echo(printable(f"{doing}, in {journal.path.parent}"), err=True)
    if before and journal.other_release:
        began_by = f"this work was begun by turncast {journal.other_release}, whose runs may differ."
        click.echo(printable(f"warning: {began_by} To run every point afresh, give another --out."), err=True)
    try:
        with closing(finished):
            show()
            for number, outcome in finished:
                journal.add(number, outcome)
                left -= (journal.trials[number].size or 0) + 1
                show()
    finally:
        if redraws and not quiet:
            click.echo(err=True)
        if 0 < len(journal.outcomes) < total:
            kept = f"{len(journal.outcomes):,} of {points} are kept"
            click.echo(printable(f"{kept}. To resume, repeat with --out {journal.path.parent}"), err=True)
