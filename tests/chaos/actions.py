"""Act on episodes and set mutes as a person would, and check that no confirmed action is lost."""

from contextlib import suppress

from msgspec import UNSET

from stream_detect.config.settings_file import load_settings
from stream_detect.model.errors import InputError
from stream_detect.model.responses.people import Identity
from stream_detect.store.episodes import read_past_episode_records, read_shard_episodes
from stream_detect.store.shards import read_by_shard
from stream_detect.web.schemas import ActionRequest, MuteRequest
from stream_detect.web.service import ReviewService

AUTHOR = Identity(None, "responder", "shared_token")


class Person:
    """Makes changes that leave the assessments alone. Each has a note of its own, by which it is found again."""

    def __init__(self, database, config, chance):
        self._database, self._chance = database, chance
        self._service = ReviewService(database, load_settings(config))
        self.confirmed, self.unconfirmed = set(), set()

    async def act(self):
        """Make one change, and return whether it came with no warning."""
        note, saved = f"change {len(self.confirmed) + len(self.unconfirmed)}", None
        episodes = await self._service.episodes(False, 20, 0)
        if episodes and self._chance.random() < 0.8:
            request = ActionRequest(self._chance.choice(["acknowledged", "false_alarm"]), "on-call", note)
            with suppress(InputError):  # The episode may just have been merged into another.
                saved = await self._service.record_action(self._chance.choice(episodes).id, request, AUTHOR)
        if saved is None:
            condition = self._chance.choice((await self._service.codes()).conditions)
            request = MuteRequest(condition=condition, until=None, by="on-call", note=note)
            saved = await self._service.record_mute(request, AUTHOR)
        (self.confirmed if saved.warning is UNSET else self.unconfirmed).add(note)
        return saved.warning is UNSET

    async def check_actions(self):
        shards = await read_by_shard(self._database, read_shard_episodes)
        records = await read_past_episode_records(self._database, 10**6)
        records += [record for shard in shards for record in shard.records]
        stored = {action.note for record in records for action in record.actions}
        stored |= {mute.note for shard in shards for mute in shard.mutes}
        assert self.confirmed <= stored, f"confirmed actions were lost: {self.confirmed - stored}"
