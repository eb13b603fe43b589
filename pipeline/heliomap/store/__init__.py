"""What heliomap keeps between runs: the work store, and the manifest of the published files.

`work_store.py` reads and writes records, and `arrays.py` reads and writes arrays. `records.py`
describes the stored days and months. `manifest.py` and `revisions.py` describe what was published.
`format1.py` keeps the stores of release 1.0 readable.
"""
