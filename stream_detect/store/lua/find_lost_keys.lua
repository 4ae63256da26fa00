-- Return the names of some keys that Redis has lost, or nothing if it has lost none.

check_every_key()
return lost_keys()
