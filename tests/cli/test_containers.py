"""`turncast run --containers` and `turncast compose` on a real Docker engine. No test pulls an image."""

import json
import os
import random
import shlex
import shutil
import signal
import subprocess
from pathlib import Path

import pytest

from support import ROOT, need, policies
from support.testbed import finish, punctual_run, start, wait_for_transfer, wait_until
from turncast.cli.main import execute
from turncast.experiments import run
from turncast.experiments.testbed.docker.engine import docker, find_compose, find_engine
from turncast.experiments.testbed.docker.image import base_image, find_or_build_image

pytestmark = pytest.mark.slow
PROJECT = "com.docker.compose.project"


def works(*command):
    return shutil.which(command[0]) and subprocess.run(command, capture_output=True).returncode == 0


def containers_of(folder):
    """What the engine knows of each container that mounts this folder, by its service."""
    ids = docker("ps", "--all", "--quiet", f"--filter=volume={folder.resolve()}").split()
    found = json.loads(docker("container", "inspect", *ids)) if ids else []
    return {each["Config"]["Labels"]["com.docker.compose.service"]: each for each in found}


def remains_of(containers):
    ours = f"--filter=label={PROJECT}={containers['channel']['Config']['Labels'][PROJECT]}"
    return docker("ps", "--all", "--quiet", ours) + docker("network", "ls", "--quiet", ours)


def result_of(capsys, *arguments):
    capsys.readouterr()
    assert execute([*map(str, arguments), "--json"]) == 0
    return json.loads(capsys.readouterr().out)


@pytest.fixture(scope="module", autouse=True)
def image():
    try:
        find_engine()
        find_compose()
    except ConnectionError as error:
        need(False, str(error))
    need(
        works("docker", "image", "inspect", base_image()),
        f"the engine lacks {base_image()}: pull it, or export TURNCAST_BASE_IMAGE=$(.ci/base-image)",
    )
    return find_or_build_image(print)


@pytest.fixture
def without_the_plugin(tmp_path, monkeypatch):
    need(works("docker-compose", "version"), "docker-compose is not installed")
    front = tmp_path / "bin/docker"
    front.parent.mkdir()
    real = shlex.quote(shutil.which("docker"))
    front.write_text(f'#!/bin/sh\n[ "$1" != compose ] && exec {real} "$@"\n')
    front.chmod(0o755)
    monkeypatch.setenv("PATH", str(front.parent), prepend=os.pathsep)
    assert find_compose() == ("docker-compose",)


@pytest.fixture
def launch(tmp_path):
    started = []

    def begin(*arguments):
        out = tmp_path / str(len(started))
        command = ("run", "--containers", "--delay", "50 ms", "--json", *arguments, "--out", out)
        started.append(start(*command, process_group=0))
        return started[-1], out

    yield begin
    for process in started:
        process.terminate()
        process.wait()


def under_way(out):
    wait_for_transfer(out)
    return containers_of(out)


def test_the_image_runs_as_an_ordinary_user_and_is_built_once(image):
    (described,) = json.loads(docker("image", "inspect", image))
    assert described["Config"]["User"] == "10001:10001"
    assert not [setting for setting in described["Config"]["Env"] if "PIP" in setting or "PROXY" in setting]
    assert docker("run", "--rm", "--network", "none", image, "--version").startswith("turncast ")
    assert find_or_build_image(pytest.fail) == image


def test_the_image_carries_every_module(image):
    run = "run", "--rm", "--network", "none", "--workdir", "/opt/turncast/turncast", "--entrypoint", "find"
    packages = docker(*run, image, "-mindepth", "1", "-maxdepth", "1", "-type", "d").split()
    ours = {f"./{path.relative_to(ROOT)}" for each in packages for path in (ROOT / each).rglob("*.py")}
    assert len(packages) == 6 and set(docker(*run, image, "-name", "*.py").split()) == ours


def test_docker_stop_ends_a_receiver_that_is_process_1_with_status_0(image):
    receive = "receive", "--listen", "127.0.0.1:5000", "--into", "inbox", "--log", "/dev/stdout"
    name = docker("run", "--detach", "--network", "none", image, *receive)
    try:
        wait_until(lambda: '"Listening"' in docker("logs", name))
        docker("stop", name)
        assert docker("wait", name) == "0"
    finally:
        docker("rm", "--force", name)


def test_the_paper_scenario_in_containers_is_the_virtual_run(tmp_path, capsys):
    need(works("docker", "compose", "version"), "Docker's Compose plugin is not installed")
    file, data = tmp_path / 'é "$HOME", a: #b', random.Random(0).randbytes(15_000)
    file.write_bytes(data)
    result = punctual_run(tmp_path, "--containers", "--file", file, "--seed", 4)
    out = Path(result["folder"])
    assert result["verified"] and (result["collisions"], result["late_frames"]) == (0, 0)
    assert [(out / f"receiver-{k}" / file.name).read_bytes() for k in (1, 2)] == [data, data]
    virtual = ("run", "--clock", "virtual", "--out", tmp_path / "virtual", "--file", file, "--seed", 4)
    assert result["digest"] == result_of(capsys, *virtual)["digest"]
    assert not containers_of(out)


def test_a_cluster_in_containers_is_the_virtual_run(tmp_path, capsys):
    keys = "--blocks", 2, "--rate", "300k", "--loss", "70%", "--side-rate", "20M", "--side-delay", "30ms"
    result = punctual_run(tmp_path, "--containers", *keys)
    virtual = result_of(capsys, "run", "--clock", "virtual", "--out", tmp_path / "virtual", *keys)
    assert result["verified"] and result["side_bytes"] > 0 and result["digest"] == virtual["digest"]


def test_a_policy_from_a_file_runs_in_the_senders_container_and_its_failure_is_named(tmp_path, launch):
    result = punctual_run(
        tmp_path, "--containers", "--blocks", 3, "--policy-from", f"{policies.__file__}:Triple"
    )
    assert result["verified"] and result["digest"] == run(policy=policies.TABLE, blocks=3).digest
    testbed, out = launch("--blocks", 5, "--policy-from", f"{policies.__file__}:Failing")
    status, _, errors = finish(testbed)
    assert status == 2 and "The policy Failing failed in round 3" in errors.splitlines()[-1]
    assert not containers_of(out)


def test_a_protocol_from_a_file_runs_in_every_container_and_gives_the_virtual_run(tmp_path):
    protocol = f"{ROOT}/docs/examples/stop_and_wait.py:stop_and_wait"
    result = punctual_run(
        tmp_path, "--containers", "--blocks", 1, "--loss", "10%", "--protocol-from", protocol
    )
    assert result["verified"] and result["digest"] == run(protocol_from=protocol, blocks=1, loss=0.1).digest
    folder = Path(result["folder"])
    assert (folder / "receiver-2/random.bin").read_bytes() == (folder / "random.bin").read_bytes()


def test_a_killed_receiver_is_named_and_the_other_gets_the_file(without_the_plugin, launch):
    testbed, out = launch("--blocks", 25, "--loss", 0, "--timeout", "1 s")
    containers = under_way(out)
    docker("kill", containers["receiver-1"]["Id"])
    status, result, errors = finish(testbed)
    assert status == 1 and "receiver 1 died: its container was killed" in errors.splitlines()[-1]
    assert "sender: receiver 1 did not confirm" in errors and "the sender ended with exit status 1" in errors
    assert [each["verified"] for each in result["receivers"]] == [False, True]
    assert (out / "receiver-2/random.bin").read_bytes() == (out / "random.bin").read_bytes()
    assert not (out / "receiver-1/random.bin").exists() and not remains_of(containers)


def test_every_station_says_so_and_ends_when_the_channel_is_killed(launch):
    testbed, out = launch("--blocks", 2_000)
    containers = under_way(out)
    docker("rm", "--force", containers["channel"]["Id"])
    status, result, errors = finish(testbed)
    assert status == 1 and "the channel died" in errors.splitlines()[-1] and not result["verified"]
    for station in ("sender", "receiver 1", "receiver 2"):
        assert f"{station}: The channel at channel:9000 has " in errors
        assert f"{station} ended with exit status 1" in errors
    assert not remains_of(containers)


def test_ctrl_c_removes_one_testbed_and_harms_no_other(launch):
    interrupted, out = launch("--receivers", 1, "--blocks", 2_000)
    other, other_out = launch("--receivers", 1, "--blocks", 12)
    containers, spared = under_way(out), under_way(other_out)
    os.killpg(interrupted.pid, signal.SIGINT)  # as a terminal does, to the docker commands too
    assert finish(interrupted)[0] == 130 and not remains_of(containers)
    status, result, errors = finish(other)
    assert status == 0 and result["verified"], errors
    assert not remains_of(spared)


def test_a_written_file_runs_in_any_order_and_leaves_its_user_logs_to_report_on(
    tmp_path, capsys, monkeypatch
):
    out, user = tmp_path / "run", os.getuid() or 4321
    with monkeypatch.context() as patch:  # root stands in for someone whose files it would otherwise own
        patch.setattr(os, "getuid", lambda: user)
        assert execute(["compose", "--blocks", "2", "--receivers", "1", "--out", str(out)]) == 0
    for path in (out, *out.iterdir()):
        os.chown(path, user, -1)
    out = out.rename(tmp_path / f"moved-{os.getpid()}")

    def compose(*words):
        subprocess.run([*find_compose(), *words], cwd=out, check=True, capture_output=True, timeout=300)

    try:
        compose("up", "--detach", "receiver-1", "sender")
        compose("up", "--detach", "channel")
        containers = containers_of(out)
        assert docker("wait", *(each["Id"] for each in containers.values()), timeout=300).split() == ["0"] * 3
        (network,) = containers["sender"]["NetworkSettings"]["Networks"]
        assert docker("network", "inspect", "--format", "{{.Internal}}", network) == "true"
    finally:
        compose("down")
    assert result_of(capsys, "report", out, "--no-html")["verified"]
    assert {path.stat().st_uid for path in out.rglob("*")} == {user}
    events = map(json.loads, (out / "channel.jsonl").read_text().splitlines())
    assert len({each["address"].split(":")[0] for each in events if each.get("event") == "Attached"}) == 2
