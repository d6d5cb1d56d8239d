"""`turncast compose`."""

import contextlib
import os
import shlex
import sys
from pathlib import Path

import click

from turncast.cli.options import PATH, key_options, scenario_argument
from turncast.cli.own_code import policy_option, protocol_option, with_own_code
from turncast.node.quantities import printable


def _tell(message: str) -> None:
    click.echo(printable(message), err=True)


def _build_only(context: click.Context, parameter: click.Parameter, wanted: bool) -> None:
    if wanted and not context.resilient_parsing:
        from turncast.experiments.testbed.docker.engine import find_engine
        from turncast.experiments.testbed.docker.image import find_or_build_image

        find_engine()
        click.echo(find_or_build_image(_tell))
        context.exit()


@click.command("compose")
@click.option("--file", "paths", type=PATH, multiple=True, help="What the sender sends. May be repeated.")
@click.option("--blocks", type=click.IntRange(1), metavar="K", help="Have it send K blocks of random bytes.")
@click.option("--seed", type=int, default=0, show_default=True, help="Decides every loss and coefficient.")
@click.option("--out", type=PATH, metavar="DIR", help="Write DIR/compose.yaml, and keep the run in DIR.")
@click.option("--no-build", is_flag=True, help="Write the file without seeing to its image.")
@click.option(
    "--build-only",
    is_flag=True,
    expose_value=False,
    callback=_build_only,
    help="Find or build the image, print its name, and exit.",
)
@policy_option
@protocol_option
@scenario_argument
@key_options
def command(
    scenario: str,
    overrides: dict[str, str],
    policy_from: str | None,
    protocol_from: str | None,
    paths: tuple[Path, ...],
    blocks: int | None,
    seed: int,
    out: Path | None,
    no_build: bool,
) -> None:
    """Write a Compose file with the channel, the sender and each receiver as a service.

    SCENARIO is a TOML file or a built-in name, and is `paper` by default. Without --out, the file goes
    to standard output, and the run is kept in a new folder under turncast-runs. The image is built if
    the engine lacks it, on the base that TURNCAST_BASE_IMAGE names, if it is set.
    """
    from turncast.experiments.testbed.docker.compose import NAME, check_for_containers, compose_text
    from turncast.experiments.testbed.docker.engine import Engine, find_compose, find_engine
    from turncast.experiments.testbed.docker.image import find_or_build_image, image_name
    from turncast.experiments.testbed.job import check_code, prepare_job

    if paths and blocks:
        raise click.UsageError("give either --file or --blocks.")
    if out and os.path.lexists(out / NAME):
        raise ValueError(f"{out / NAME} exists already. Give another --out.")
    with contextlib.redirect_stdout(sys.stderr):
        loaded, code = with_own_code(scenario, overrides, policy_from, protocol_from)
    check_code(loaded, code, containers=True)
    check_for_containers(loaded, paths, out)
    try:
        engine, absent = find_engine(), None
    except ConnectionError as error:
        engine, absent = Engine(), error
    image = image_name() if absent or no_build else find_or_build_image(_tell)
    job = prepare_job(loaded, seed, paths=paths, blocks=blocks, out=out, code=code, real_time=True)
    for note in job.notes:
        _tell(note)
    text = compose_text(job, image, engine, beside_logs=out is not None)
    if out:
        with (out / NAME).open("x", encoding="utf-8") as file:
            file.write(text)
        click.echo(out / NAME)
    else:
        click.echo(text.encode(), nl=False)
    if absent and not no_build:
        _tell(f"warning: the image is still to be built, with `turncast compose --build-only`. {absent}")
    compose = "docker compose"
    with contextlib.suppress(ConnectionError):
        compose = " ".join(find_compose())
    up = f"{compose} --file {shlex.quote(str(out / NAME)) if out else 'FILE'} up"
    _tell(f"Run it with `{up}`, and then `turncast report {shlex.quote(str(job.folder.path))}`.")
