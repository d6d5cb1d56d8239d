"""One transfer at a receiver, from the flow to a sink. Start at `assembly.py`."""
