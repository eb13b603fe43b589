"""`heliomap crop`: keeping the region of each scene. Start with `command.py`."""
