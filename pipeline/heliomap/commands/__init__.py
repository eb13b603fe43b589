"""The work behind `check`, `compare`, `crop`, `forget`, `init`, `inspect` and `point`.

Each command has a module. `heliomap.cli` parses the arguments and prints the results.
"""
