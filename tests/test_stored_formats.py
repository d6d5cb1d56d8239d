"""What the releases left on their users' disks. Never write these fixtures anew: add others beside them.

A saved table and a sweep are opened in tests/experiments/test_tables.py and tests/cli/test_sweep.py.
"""

import hashlib
import json
import os
import shutil

import pytest

from support import ROOT
from support.cores import KEY, Bench, file_sender, noise, receiver
from turncast.cli.main import execute
from turncast.node import FileSource, FolderStore, MemorySource, Status

DATA = ROOT / "tests/data"
# These follow from the model, which a later release may correct, or from where the folder lies.
UNPINNED = {"model_seconds", "paper_seconds", "range_seconds", "reason", "notes", "folder"}


@pytest.mark.parametrize("name", ["block-run-version-1", "file-run-version-1"])
def test_a_saved_run_gives_the_results_that_it_gave_then(tmp_path, capsys, name):
    run = shutil.copytree(DATA / name, tmp_path / "run")
    assert execute(["report", str(run), "--json"]) == 0
    output, errors = capsys.readouterr()
    then, now = json.loads((run / "printed.json").read_text()), json.loads(output)
    assert now.keys() >= then.keys() and not errors and (run / "report.html").exists()
    assert {key: now[key] for key in then.keys() - UNPINNED} == {
        key: then[key] for key in then.keys() - UNPINNED
    }


def test_a_half_finished_folder_resumes(tmp_path):
    into = shutil.copytree(DATA / "resume-version-1", tmp_path / "into")
    os.utime(into / "first", (1_000_000_000, 1_000_000_000))  # git keeps no times
    files = {"first": noise(14_000, 1), "second": noise(14_000, 2)}
    source = MemorySource(files)
    source.fingerprint = bytes(range(16))
    bench = Bench(s=file_sender(source), r=receiver(store=FolderStore(into), once=True)[0]).run()
    assert bench.statuses() == [Status.COMPLETE]
    assert {path.name: path.read_bytes() for path in into.glob("[!.]*")} == files
    # Of 283 packets, 208 were on disk. A sender's first 128 leave before it can know that.
    assert bench.ended().packets < 128 + 75 + 10
    assert FolderStore(into).seen(0x0123ABCD) and [path.name for path in into.glob(".*")] == [
        ".turncast-seen"
    ]


def test_a_half_finished_folder_of_the_second_release_resumes_with_its_cached_packets(tmp_path):
    files = {"first": noise(14_000, 1), "second": noise(26_000, 2)}

    def packets_sent(name, ignore=None):
        into = shutil.copytree(DATA / "resume-version-2", tmp_path / name, ignore=ignore)
        source = MemorySource(files)
        source.fingerprint = bytes(range(16))
        bench = Bench(s=file_sender(source), r=receiver(store=FolderStore(into), once=True)[0]).run()
        assert {name: (into / name).read_bytes() for name in files} == files
        assert sorted(os.listdir(into)) == [".turncast-seen", *files]
        return bench.ended().packets

    # Of 401 packets, 272 were in the files. Blocks 17 to 19, of 16 each, were in the cache.
    without_cache = packets_sent("bare", shutil.ignore_patterns("blocks-*"))
    assert without_cache < 401 // 2 and packets_sent("whole") <= without_cache - 3 * 16


@pytest.mark.parametrize("encrypt", [False, True])
def test_the_transfers_that_the_second_release_has_seen_are_still_not_taken_again(tmp_path, encrypt):
    def arrives(seed):
        sender = file_sender({"prices": b"old"}, seed, KEY, receivers=0, silent_loss=0.1, encrypt=encrypt)
        Bench(s=sender, r=receiver(store=FolderStore(into), key=KEY)[0]).run()
        return (into / "prices").exists()

    into = shutil.copytree(DATA / "resume-version-2", tmp_path / "into")
    recorded = b"encrypted" if encrypt else b"signed"
    assert not arrives(recorded) and arrives(b"fresh")
    (into / "prices").unlink()
    assert not arrives(recorded) and not arrives(b"fresh")


def test_files_keep_the_fingerprint_under_which_their_receivers_hold_them(tmp_path):
    (tmp_path / "set").mkdir()
    (tmp_path / "set/é").write_bytes(b"abc")
    status = (tmp_path / "set/é").stat()
    identity = f"0 0 set\0{status.st_ino} {status.st_mtime_ns} {status.st_ctime_ns} 1 3 set/é\0"
    assert FileSource([tmp_path / "set"]).fingerprint == hashlib.sha256(identity.encode()).digest()[:16]
