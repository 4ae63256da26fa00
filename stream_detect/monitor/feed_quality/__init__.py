"""The checks that tell a fault in a feed from an outbreak."""
