"""`heliomap atlas`: normals, anomalies and a page to explore them."""
