"""The lengths of time that the search for changes of level uses. It adds counts up in *blocks* of four weeks."""

YEAR, BLOCK = 52, 4
BLOCKS_A_YEAR, HALF_YEAR_BLOCKS = 13, 6
LASTING_WEEKS, UNDER_WAY_WEEKS = 26, 8  # A step must have lasted this long, and so must a change that is under way.
LONGEST_WINDOW = YEAR
YEARS = 5  # The reference covers this many years before the window.
BLOCKS = YEARS * BLOCKS_A_YEAR
WEEKS_READ = YEARS * YEAR + LONGEST_WINDOW
