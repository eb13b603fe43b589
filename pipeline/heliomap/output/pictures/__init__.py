"""Maps as PNG pictures."""
