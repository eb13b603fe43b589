"""The published files: their names, their writers and their readers."""
