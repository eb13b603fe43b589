"""The stage that adds hourly irradiance to the published days.

`stage.py` runs it. `plan.py` holds the rules for one day, `maps.py` makes the hours of maps and of
pixel series, and `table.py` keeps `stations/hourly.csv` and its scores up to date. `record.py` has
what those two share to guard the published hours.
"""
