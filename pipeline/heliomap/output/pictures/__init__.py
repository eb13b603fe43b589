"""Maps as PNG pictures. They are drawn with Pillow, which is ten times as fast as Matplotlib.

Start with `sheet.draw_map`, which lays out the page. `style` holds a picture's text and colour
scale, `base_map` projects and paints the map itself, `geography` supplies the coasts and borders,
and `canvas` draws lines and text and encodes the PNG file.
"""
