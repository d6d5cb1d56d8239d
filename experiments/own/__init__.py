"""Code of the user's own: a burst policy or a whole protocol. Start at `code.py`, then `station.py`."""
