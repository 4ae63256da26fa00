"""Keep patients' laboratory results, and note what HL7 senders gave that could not be counted.

All of these keys expire by themselves.
"""

import datetime as dt
from collections import Counter
from collections.abc import Collection, Iterable
from itertools import islice

import msgspec

from stream_detect.model.laboratory_result import Result, by_patient
from stream_detect.store.database import Database

SHOWN_DAYS = 7

_BLANK_VISITS, _UNLISTED_CODES = "blank_visits", "unlisted_codes"
_MOST_KEPT = {_BLANK_VISITS: 100_000, _UNLISTED_CODES: 200}
_SHOWN_SECONDS = SHOWN_DAYS * 86_400
_PATIENTS_AT_ONCE = 1000

_decode_result = msgspec.json.Decoder(Result).decode


async def remember_results(database: Database, results: Iterable[Result], seconds: int) -> frozenset[Result]:
    """Store the results for that many seconds, and return all that is stored of the same patients.

    One transaction both adds and reads. So if two processes publish the same patient, the one that knows more has the
    higher revision. Storing a result twice changes nothing.
    """
    known: set[Result] = set()
    patients = iter(by_patient(results).items())
    while some := list(islice(patients, _PATIENTS_AT_ONCE)):
        async with database.client.pipeline(transaction=True) as transaction:
            for patient, new in some:
                key = database.key(patient)
                transaction.sadd(key, *map(msgspec.json.encode, new)).expire(key, seconds).smembers(key)
            replies = await transaction.execute()
        known.update(_decode_result(member) for members in replies[2::3] for member in members)
    return frozenset(known)


async def note_uncounted(
    database: Database, now: dt.datetime, *, blank: Collection[str], filled: Collection[str], unlisted: Collection[str]
) -> None:
    """Note what `status` will show.

    Args:
        blank: The visits that have nothing to count, each as its id, a space and its facility.
        filled: Visits, written in the same way, that may have been blank until now.
        unlisted: The codes that the table of laboratory tests lacks.
    """
    async with database.client.pipeline(transaction=False) as pipeline:
        for name, members in ((_BLANK_VISITS, blank), (_UNLISTED_CODES, unlisted)):
            if members:
                pipeline.zadd(key := database.key(name), dict.fromkeys(members, now.timestamp()))
                pipeline.zremrangebyscore(key, 0, now.timestamp() - _SHOWN_SECONDS)
                pipeline.zremrangebyrank(key, 0, -_MOST_KEPT[name] - 1).expire(key, _SHOWN_SECONDS)
        if filled:
            pipeline.zrem(database.key(_BLANK_VISITS), *filled)
        await pipeline.execute()


async def uncounted_advice(database: Database, now: dt.datetime) -> list[str]:
    """Return a line on the recent visits that have nothing to count, and one on the codes that the table lacks."""
    since, advice = now.timestamp() - _SHOWN_SECONDS, []
    if visits := await database.client.zrangebyscore(database.key(_BLANK_VISITS), since, "+inf"):
        facilities = Counter(visit.decode().partition(" ")[2] for visit in visits)
        most = ", ".join(f"{facility} ({number:,})" for facility, number in facilities.most_common(5))
        advice.append(
            f"{'at least ' * (len(visits) >= _MOST_KEPT[_BLANK_VISITS])}{len(visits):,} of the visits accepted in the "
            f"last {SHOWN_DAYS} days gave nothing to count: no complaint, admit reason or ICD-10 diagnosis. "
            f"The facilities with the most: {most}"
        )
    if codes := await database.client.zrangebyscore(database.key(_UNLISTED_CODES), since, "+inf"):
        advice.append(
            f"[laboratory] lacks these codes, which came in the last {SHOWN_DAYS} days and gave no case: "
            + ", ".join(sorted(code.decode() for code in codes))
        )
    return advice
