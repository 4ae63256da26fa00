"""Test that an export carries patients' laboratory results."""

import datetime as dt
from pathlib import Path

import pytest

from stream_detect.admin.archive import export_state, import_state
from stream_detect.config.settings_file import build_settings
from stream_detect.ingest.hl7.oru import LaboratoryReader
from stream_detect.store.database import open_database
from stream_detect.store.hl7_feed import remember_results
from tests.support.hl7_messages import oru
from tests.support.stepwise_worker import with_stepwise_worker


@pytest.mark.filterwarnings("ignore:the settings define no")
def test_a_patient_is_still_known_after_an_import_and_still_expires(valkey, tmp_path):
    reader, now = LaboratoryReader(build_settings({}, Path()), b"k"), dt.datetime.now(dt.UTC)
    (first,), (repeat,) = (reader.read(oru(order=order).encode(), now).results for order in "12")

    async def scenario(stepwise):
        await remember_results(stepwise.database, [first], 5000)
        await export_state(stepwise.database, tmp_path / "state")
        async with open_database(valkey.url, "patients-copy.") as copy:
            await import_state(copy, tmp_path / "state")
            return await copy.client.ttl(copy.key(first.patient)), await remember_results(copy, [repeat], 5000)

    seconds, known = with_stepwise_worker(valkey.url, scenario)
    assert 4000 < seconds <= 5000
    assert known == {first, repeat}
