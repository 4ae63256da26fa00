"""The method that asks how rarely a count this high should come."""
