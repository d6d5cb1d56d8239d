"""Key files that are weak or exposed get a warning, and still work."""

import base64
import uuid

import pytest

from support.cores import noise
from support.stations import listening, send
from turncast.node.keys import read_key


def warnings(tmp_path, caplog, content, mode=0o600):
    (key := tmp_path / "key").write_bytes(content)
    key.chmod(mode)
    assert read_key(key, whole=True) == content
    return caplog.messages


@pytest.mark.parametrize(("mode", "warned"), [(0o644, 1), (0o604, 1), (0o602, 1), (0o640, 0), (0o400, 0)])
def test_a_key_file_that_is_open_to_everyone_gets_a_warning(tmp_path, caplog, mode, warned):
    said = warnings(tmp_path, caplog, noise(32), mode)
    assert [f"chmod 600 {tmp_path}/key" in each for each in said] == [True] * warned


@pytest.mark.parametrize(
    "password",
    [
        "correct horse battery staple\n",
        "CorrectHorseBatteryStaple2024",
        "my-secret-password-for-turncast",
        "Tr0ub4dor&3-2024!",
        "contraseña-muy-secreta",
        "0" * 64,
    ],
)
def test_a_password_gets_a_warning(tmp_path, caplog, password):
    (said,) = warnings(tmp_path, caplog, password.encode())
    assert "password" in said and "/dev/urandom" in said and password.strip() not in said


@pytest.mark.parametrize(
    "write",
    [
        bytes,
        base64.b64encode,
        base64.urlsafe_b64encode,
        lambda key: base64.encodebytes(key * 3),
        lambda key: key.hex().encode() + b"\n",
        lambda key: str(uuid.UUID(bytes=key[:16])).encode(),
    ],
)
def test_a_random_key_gets_none_however_it_is_written(tmp_path, caplog, write):
    assert not any(warnings(tmp_path, caplog, write(noise(32, seed))) for seed in range(50))


def test_both_commands_warn_once_and_go_on(tmp_path):
    (key := tmp_path / "key").write_text("correct horse battery staple")
    key.chmod(0o644)
    (tmp_path / "f").write_text("1")
    with listening(tmp_path / "into", "--key-file", key) as receiver:
        sent = send(tmp_path / "f", "--to", receiver.address, "--rate", "10M", "--key-file", key)
    assert sent.returncode == 0
    for said in (sent.stderr, receiver.said):
        assert said.count(b"chmod 600") == said.count(b"password") == 1
