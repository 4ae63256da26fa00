"""Test the command `cases` on a running monitor."""

import asyncio
import json

from aiokafka import AIOKafkaProducer, TopicPartition
from aiokafka.admin import RecordsToDelete

from stream_detect.model.topic_names import EPISODES, REPLACE_HEADER, REPORTS
from tests.support.deployment import report
from tests.support.hl7_messages import adt, batch, oru
from tests.support.servers import wait_for

RULE = '[[detector]]\nmethod = "rule"\ncases = 3\nperiods = 1\n'


def close_and_find_episodes(deployment, how_many):
    deployment.wait_until_counted()
    deployment.command("close", "--through", "2024-03-10")

    def episodes():
        found = {event["episode"]["condition"]: event["episode"]["id"] for event in deployment.records(EPISODES)}
        return len(found) >= how_many and found

    return wait_for(episodes, "the episodes")


def listed(deployment, *arguments):
    result = deployment.command("cases", *arguments, "--format", "json")
    return [json.loads(line) for line in result.stdout.splitlines()], result.stderr


def test_corrections_are_applied_and_what_retention_removed_is_told(deployment):
    deployment.configure(RULE + "[episodes]\nearly_alarms = false\n")
    deployment.start_worker()

    def case(name, **fields):
        return report(name, "2024-03-05", **{"region": "N", **fields})

    async def in_transactions():
        async with AIOKafkaProducer(**deployment.environment.kafka_options, transactional_id="cases") as producer:
            for value, end in ((case("aborted"), producer.abort_transaction), (case("f"), producer.commit_transaction)):
                await producer.begin_transaction()
                await producer.send_and_wait(deployment.environment.name(REPORTS), value, partition=2)
                await end()
        async with AIOKafkaProducer(**deployment.environment.kafka_options) as producer:
            topic, headers = deployment.environment.name(REPORTS), [(REPLACE_HEADER, b"true")]
            await producer.send_and_wait(topic, case("e", count=0), partition=1, headers=headers)

    # The withdrawal of d comes before the report that it withdraws, and the second b is a repeat, which is dropped.
    deployment.produce([case("=a"), case("d", revision=1, count=0)], partition=0)
    others = [case("b"), case("b", count=9), case("c"), case("d"), case("e"), case("mumps", condition="mumps"), b"?"]
    deployment.produce(others, partition=1)
    asyncio.run(in_transactions())
    episode = close_and_find_episodes(deployment, 1)["measles"]
    rows, messages = listed(deployment, episode)
    assert ([row["id"] for row in rows], "warning" in messages) == (["=a", "b", "c", "f"], False)
    assert "'=a,measles,N,unknown,2024-03-05," in deployment.command("cases", episode, "--format", "csv").stdout

    deployment.produce([case("late", count=3), case("c", revision=1, region="S")], partition=1)
    deployment.wait_until_counted()
    rows, messages = listed(deployment, episode)
    assert [row["id"] for row in rows] == ["=a", "b", "f", "late"]
    assert "has 4 cases, but its reports have 6: late reports and corrections" in messages

    deployment.administer(lambda admin, topic: admin.delete_records({TopicPartition(topic, 0): RecordsToDelete(2)}))
    rows, messages = listed(deployment, episode)
    assert [row["id"] for row in rows] == ["b", "f", "late"]
    assert "has counted 6 cases, and 5 are listed. Kafka's retention has removed" in messages
    assert "no episode with the id 'x'" in deployment.command("cases", "x", status=2).stderr


def test_whoever_holds_the_key_finds_the_visits_and_the_orders(deployment):
    syndrome = '[[syndrome]]\nname = "gastro"\nwords = ["vomiting"]\n'
    deployment.configure(RULE + syndrome + '[[laboratory.test]]\ncondition = "influenza"\nloinc = ["92142-9"]\n')
    deployment.variables["STREAM_DETECT_VISIT_KEY"] = "a key that is long enough"
    deployment.start_worker()
    visits = [adt(visit=f"V{number}", complaint="vomiting") for number in range(3)] + [adt(complaint="sprain")]
    orders = [oru(order=f"O{number}", patient=f"P{number}^^^^MR") for number in range(3)]
    (messages := deployment.folder / "feed.hl7").write_text(batch(*visits, *orders))
    deployment.command("send", messages)
    episodes = close_and_find_episodes(deployment, 2)

    rows, _ = listed(deployment, episodes["influenza"], "--match", messages)
    assert sorted((row["patient_id"], row["order_number"]) for row in rows) == [(f"P{n}", f"O{n}") for n in range(3)]
    rows, _ = listed(deployment, episodes["gastro"], "--match", messages)
    assert sorted(row["visit_number"] for row in rows) == ["V0", "V1", "V2"]

    own = deployment.folder / "visits.csv"
    own.write_text("Encounter,Facility,name\nV0,1234567893,Ana\nV1,other,Ben\nVN-7731,1234567893,Cy\n")
    rows, told = listed(deployment, episodes["gastro"], "--match", own, "--column", "id=Encounter")
    assert (sorted(row["name"] or "" for row in rows), "Found 1 of 3" in told) == (["", "", "Ana"], True)
    assert "--column id=NAME" in deployment.command("cases", episodes["gastro"], "--match", own, status=2).stderr
    own.write_text("visit number,name\nV1,Ben\n")
    assert {row["name"] for row in listed(deployment, episodes["gastro"], "--match", own)[0]} == {"Ben", None}

    deployment.variables["STREAM_DETECT_VISIT_KEY"] = "another key that is long enough"
    assert "no report was found" in listed(deployment, episodes["gastro"], "--match", messages)[1]
