"""Gathering the frames of a fast link saves work, and changes nothing that can be seen."""

import pytest

from turncast import experiments
from turncast.node.receiving import receiver
from turncast.node.receiving.file_reception import FileReception

# Nearly every batch then has a frame that is damaged or out of place, so little is saved.
FAULTS = {"duplicate": "2%", "corrupt": "1%", "reorder": "1%"}


@pytest.mark.parametrize(("faults", "saving"), [({}, 10), (FAULTS, 1.1)])
def test_a_fast_link_takes_few_calls_and_no_more_link_time(faults, saving, tmp_path, monkeypatch):
    (file := tmp_path / "file").write_bytes(bytes(range(256)) * 12_000)
    calls, take = [], FileReception.take
    monkeypatch.setattr(FileReception, "take", lambda *given: (calls.append(1), take(*given)))

    def run():
        calls.clear()
        link = {"rate": "300M", "delay": "5ms", "receivers": 1}
        return experiments.run("geo-file", file=file, **link, **faults), len(calls)

    gathered, few = run()
    monkeypatch.setattr(receiver, "DENSE", -1)
    singly, many = run()
    assert gathered.verified and gathered.verdict == singly.verdict == "agrees"
    assert gathered.link_seconds == pytest.approx(singly.link_seconds, rel=0.02)
    assert few < many / saving
