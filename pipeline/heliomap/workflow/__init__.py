"""`heliomap run`, stage by stage. Start with `method.py`."""
