"""The methods that pool the counts of nearby regions."""
