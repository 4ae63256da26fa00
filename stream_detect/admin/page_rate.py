"""Work out how often the whole monitor pages, since the pages of many conditions add up."""

from collections import Counter

from msgspec import Struct

from stream_detect.model.calendar import Calendar
from stream_detect.store.database import Database
from stream_detect.store.episodes import read_episode_records, read_open_episode_ids
from stream_detect.store.history import read_history_ends
from stream_detect.store.overview import Overview
from stream_detect.store.shards import read_by_shard

_YEAR_DAYS = 365.25
_CONDITIONS_NAMED = 5


class PageRate(Struct):
    """The episodes that paged in the last year, or in the time monitored so far if that is shorter.

    Attributes:
        a_year: The `pages`, scaled to a year.
        days: The length of the time in which they were counted.
        conditions: The pages of the conditions that paged most, in falling order.
    """

    a_year: float
    pages: int
    days: int
    conditions: dict[str, int]


async def read_page_rate(database: Database, overview: Overview, calendar: Calendar) -> PageRate | None:
    """Return the rate up to the last closed period, or None if no period that could page has closed."""
    year = round(_YEAR_DAYS / calendar.period_days)
    begins = [overview.meta_number("opening"), overview.assessed - year + 1]
    begins += [calendar.period_holding(date) for date in (calendar.start, calendar.monitor_from) if date]
    first = max(begins)
    ids = await database.client.zrangebyscore(database.key("past_episodes"), first, "+inf")
    ids += [each for shard in await read_by_shard(database, read_open_episode_ids) for each in shard]
    records = {record.id: record for record in await read_episode_records(database, ids)}.values()
    paged = [(each.paged, each.condition) for each in records if each.paged and each.paged >= first]
    # Loaded history cannot page, so it is no time monitored, unless another condition paged during it.
    history_end = min((await read_history_ends(database)).values(), default=0)
    first = max(first, min([history_end + 1, *(period for period, _ in paged)]))
    if (periods := overview.assessed - first + 1) <= 0 or not overview.assessed:
        return None
    pages = Counter(sorted(condition for _, condition in paged))
    return PageRate(
        round(pages.total() * year / periods, 1),
        pages.total(),
        periods * calendar.period_days,
        dict(pages.most_common(_CONDITIONS_NAMED)),
    )
