"""What every store is made of. Start at `unpacking.py`, which takes a stream apart for a `target.py`."""
