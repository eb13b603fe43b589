"""`heliomap check`: what a run would find and do. Start with `command.py`."""
