"""`heliomap tilt`: the tilt at which a fixed panel collects most irradiation.

- `command.py` is the command, and the place to start.
- `sources.py` reads daily irradiation from maps, stations or pixel series, and optimises each.
- `optimum.py` turns daily irradiation into the yield at every tilt, and finds the best tilt.
- `irradiance.py` holds the models that split the light and transpose it to a tilted plane.
- `formula.py` fits a portable formula to the map of optimum tilt.
- `outputs.py` makes the tables, files and pictures.

docs/tilt.md describes the method and its accuracy.
"""
