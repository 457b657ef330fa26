"""Submissions that leave as files."""

import io
import json
import re
import zipfile

from domain.core.trading_events import SubmissionAcknowledged, SubmissionRejected
from tests.pipelines.live_fleet import START, STEP, Fleet


def test_a_file_drop_can_wait_for_receipts(fleet, tmp_path):
    fleet.trade_through("file", drop_directory="out", await_receipt=True).commit_without_sending()
    first, second = fleet.runner().sender.send()
    dropped = {path.name: path.read_bytes() for path in (tmp_path / "out").iterdir()}
    assert {json.loads(body)["referenceId"] + ".json" for body in dropped.values()} == dropped.keys()

    (tmp_path / "out" / f"{first}.json").unlink()
    assert list(fleet.runner().sender.send()) == [first, second]
    assert (tmp_path / "out" / f"{first}.json").read_bytes() == dropped[f"{first}.json"]

    # A receipt that came in time counts, even if it is read after the gate.
    (tmp_path / "out" / f"{first}.ack").write_text("")
    (tmp_path / "out" / f"{second}.rej").write_text("unit is not registered\n")
    fleet.moment = START + STEP
    assert fleet.runner().sender.send() == {}
    assert [answer.reference for answer in fleet.events(SubmissionAcknowledged)] == [first]
    assert [answer.detail for answer in fleet.events(SubmissionRejected)] == ["unit is not registered"]


def test_an_unwritable_drop_directory_is_tried_again(fleet, tmp_path):
    (tmp_path / "out").write_text("a file is in the way")
    fleet.trade_through("file", drop_directory="out").commit_without_sending()
    assert ["cannot be written" in trouble for trouble in fleet.runner().sender.send().values()] == [True] * 2
    (tmp_path / "out").unlink()
    assert fleet.runner().sender.send() == {} and len(fleet.events(SubmissionAcknowledged)) == 2


def test_the_file_gateway_writes_aemos_zip_under_its_name(live, tmp_path):
    fleet = Fleet(live, tmp_path)
    options = {
        "drop_directory": "out",
        "drop_format": "aemo-zip",
        "participant_id": "MADEUP",
        "await_receipt": True,
    }
    fleet.trade_through("file", **options).commit_without_sending()
    references, sent = set(fleet.runner().sender.send()), set()
    for path in list((tmp_path / "out").iterdir()):
        assert re.fullmatch(r"MADEUP_[0-9A-F]+BID_\d{14}\.zip", path.name)
        archive = zipfile.ZipFile(io.BytesIO(path.read_bytes()))
        assert archive.namelist() == [f"{path.stem}.json"]
        sent.add(json.loads(archive.read(archive.namelist()[0]))["referenceId"])
        path.with_suffix(".ack").touch()
    assert sent == references and len(sent) == 2 and fleet.runner().sender.send() == {}
