"""A local rise: more than the usual share of a condition's cases in one place, and how seldom that happens."""

from msgspec import Struct

_MONTHS_TO_MENTION, _COMMON = 3, 50
_MOST_FROM_THE_WEIGHT = 0.4


class Rarity(Struct, frozen=True):
    """How seldom a condition has had so strong a rise, anywhere on its map.

    Attributes:
        times_a_year: How often it has happened.
        by_chance: How often it would happen if the counts varied only by chance.
        strongest_for: The years since it last happened. If it never did, these are all the years on record.
    """

    times_a_year: float
    by_chance: float
    strongest_for: float

    @property
    def frequency(self) -> float:
        """How often so strong a rise is to be expected in a year."""
        return max(self.times_a_year, self.by_chance)

    @property
    def description(self) -> str:
        """The rarity in words.

        >>> Rarity(0.1, 0.0, 3.6).description, Rarity(4.2, 1.0, 0.1).description
        ('stronger than anything in the last 3 years', 'a rise this strong comes about 4 times a year')
        """
        if (times := self.frequency) > _COMMON:
            return "a rise this strong is common somewhere on the map"
        if self.strongest_for >= 2:
            return f"stronger than anything in the last {int(self.strongest_for)} years"
        if (months := int(self.strongest_for * 12)) >= _MONTHS_TO_MENTION and times < 12 / months + 1:
            return f"stronger than anything in the last {months} months"
        if times < 1.5:
            return "a rise this strong comes about once a year or less"
        return f"a rise this strong comes about {times:.0f} times a year"


class LocalRise(Struct, frozen=True):
    """The cases of a region or a zone in the `span` periods up to `last`, against its usual share.

    A total that is compared with its own recent level has one too. Episodes store this record.

    Attributes:
        regions: The cases and the excess of each of its regions, with the largest excess first.
        statistic: The excess in standard deviations. It is 0 for a total, which has no rest to stand out from.
        weight: The factor by which the statistic was raised for the size of the zone.
        began: The period from which on it has had most of its excess.
    """

    regions: dict[str, tuple[int, float]]
    strata: tuple[str, ...]
    last: int
    span: int
    cases: int
    expected: float
    statistic: float
    rarity: Rarity
    weight: float = 1.0
    began: int = 0

    def reaches(self, threshold: float) -> bool:
        """Return whether the statistic reaches the threshold, and would nearly do so without its weight."""
        return self.statistic >= threshold and self.statistic / self.weight >= threshold - _MOST_FROM_THE_WEIGHT

    @property
    def excess(self) -> dict[str, float]:
        return {code: excess for code, (_, excess) in self.regions.items()}
