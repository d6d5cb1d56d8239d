"""What a sender reads. Start at `packing.py`, which lays files out as one stream.

`file_source.py` finds those files on a disk, and `outgoing.py` cuts the stream into blocks for the flow.
"""
