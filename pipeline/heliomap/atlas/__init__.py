"""`heliomap atlas`: monthly normals, anomalies, and a web page to explore them.

- `command.py` is the command, and the place to start.
- `record.py` chooses the published months that stand behind the atlas.
- `normals.py` computes the normals, the anomalies and the regional means.
- `content.py` defines the atlas's quantities, and reads their maps.
- `page.py` builds the web page.

docs/atlas.md describes the files and the method.
"""
