"""A folder on a disk as a store. Start at `folder_store.py`. Each transfer has a `folder_target.py`."""
