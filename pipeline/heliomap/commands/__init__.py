"""The work behind `check`, `compare`, `crop`, `forget`, `init`, `inspect` and `point`.

Each command has a module, and `crop` has three more for its parts. `heliomap.cli` parses the
arguments and prints the results.
"""
