"""`turncast reproduce`."""

import json
import textwrap
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

import click

from turncast.cli.batch import work_through
from turncast.cli.options import PATH, format_option
from turncast.node.quantities import parse_probability, printable

if TYPE_CHECKING:
    from turncast.experiments.paper.claims import Claim

_BLOCKS = {"virtual": 300, "real": 15}
_MOST_LOSS = 0.9


def _losses(context: click.Context, option: click.Parameter, text: str) -> list[float]:
    try:
        losses = {parse_probability(part.strip()) for part in text.split(",")}
    except ValueError as error:
        raise click.BadParameter(str(error)) from None
    if max(losses) > _MOST_LOSS:
        raise click.BadParameter(f"the figures end at {_MOST_LOSS}. For more loss, use turncast sweep.")
    return sorted(losses)


@click.command("reproduce")
@click.option(
    "--clock",
    type=click.Choice(list(_BLOCKS), case_sensitive=False),
    default="virtual",
    show_default=True,
    help="With real, the figures' points come from processes over UDP.",
)
@click.option(
    "--blocks",
    type=click.IntRange(1, 1_000_000),
    metavar="K",
    help=f"Blocks at each point.  [default: {_BLOCKS['virtual']}, or {_BLOCKS['real']} on the real clock]",
)
@click.option(
    "--losses",
    default=",".join(f"{step / 10:g}" for step in range(10)),
    callback=_losses,
    metavar="P1,P2,...",
    help="Where to measure.  [default: 0 to 0.9, by 0.1]",
)
@click.option(
    "--no-policies", is_flag=True, help="Leave out the runs beyond the paper: policies and clusters."
)
@click.option("--seed", type=int, default=0, show_default=True, help="Decides the seed of every point.")
@click.option(
    "--jobs", type=click.IntRange(1, 1024), metavar="N", help="Runs at once.  [default: one a core]"
)
@click.option(
    "--out",
    type=PATH,
    metavar="DIR",
    help="For the results.  [default: turncast-runs/reproduce-HASH]",
)
@format_option
@click.option("--quiet", "-q", is_flag=True, help="Show no progress.")
@click.option("--json", "as_json", is_flag=True, help="Print claims, points and curves as one JSON object.")
def command(
    clock: str,
    blocks: int | None,
    losses: list[float],
    no_policies: bool,
    seed: int,
    jobs: int | None,
    out: Path | None,
    formats: tuple[str, ...],
    quiet: bool,
    as_json: bool,
) -> None:
    """Draw the paper's figures with points from running nodes, and check each of its claims.

    It takes a few minutes. Finished points are kept, so the same command resumes.
    """
    from turncast.experiments.paper import page, reproduction
    from turncast.experiments.paper.claims import check_claims
    from turncast.experiments.report import figures
    from turncast.experiments.runs.run_folder import DEFAULT_PARENT
    from turncast.experiments.sweeps import pool
    from turncast.experiments.sweeps.journal import Journal, identity
    from turncast.experiments.testbed.processes import check_host

    studies = () if no_policies else (reproduction.policy_studies, reproduction.cluster_studies)
    setups = [setup for study in studies for setup in study(blocks or _BLOCKS["virtual"], seed)]
    setups += reproduction.paper_points(losses, blocks or _BLOCKS[clock], seed, real=clock == "real")
    if clock == "real":
        check_host(setups[-1].scenario)
    if not figures.available():
        click.echo(f"warning: there will be tables only. {figures.MISSING}", err=True)
    trials = [setup.trial for setup in setups]
    folder = out or DEFAULT_PARENT / f"reproduce-{identity(trials)[:10]}"
    with Journal(folder, "reproduction", trials, page.outputs(formats)) as journal:
        work_through(journal, pool.run_locally(journal.unfinished, jobs or pool.cores()), quiet)
        outcomes = [journal.outcomes[number] for number in range(len(setups))]
        results = reproduction.Reproduction(tuple(zip(setups, outcomes, strict=True)))
        if not quiet:
            click.echo("Solving the model's curves", err=True)
        claims = check_claims(results)
        page.write_results(folder, results, claims, formats)
    if as_json:
        click.echo(json.dumps({"folder": str(folder), **page.results_object(results, claims)}))
    else:
        click.echo("\n".join(_claim_lines(claims)))
        click.echo(textwrap.fill(page.frames_remark(), 100))
        click.echo(printable(f"Results: {folder / page.PAGE_NAME}"))
    if slow := sum(outcome.verdict == "host too slow" for outcome in outcomes):
        advice = "Repeat the command to run them again, perhaps with fewer --jobs."
        click.echo(
            f"warning: the host made frames late at {slow} of the points, which are left out. {advice}",
            err=True,
        )
    if failed := [outcome.problem for outcome in outcomes if outcome.problem]:
        raise ChildProcessError(f"{len(failed)} of {len(outcomes)} runs failed. The first: {failed[0]}")


def _claim_lines(claims: Sequence["Claim"]) -> Iterator[str]:
    for claim in claims:
        yield textwrap.fill(claim.claim, 100)
        for title, text in (
            ("paper", claim.paper or "not in the paper"),
            ("ours", claim.ours),
            ("measured", claim.measured),
            ("holds", claim.answer),
        ):
            if text:
                yield textwrap.fill(text, 100, initial_indent=f"  {title:10}", subsequent_indent=" " * 12)
        yield ""
