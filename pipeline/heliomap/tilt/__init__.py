"""`heliomap tilt`: the tilt at which a panel collects most."""
