"""The way from a satellite's pixels to the map's cells."""

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.geo.grid import Grid
from heliomap.geo.map_grid import MapGrid
from heliomap.geo.resampling import nearest_pixels, pixel_size
from heliomap.physics.compiled import kernel
from heliomap.physics.quality import Quality
from heliomap.store.format1 import COUNT_PLANE, LOWEST, NO_VALUE, QUALITY_PLANE, STEP

MAX_SAMPLES_ACROSS = 16
_OUTSIDE = Quality.OUTSIDE.value


def cell_pixels(source: Grid, grid: MapGrid, rows: slice) -> Array:
    """The pixels behind each cell of some rows, as (cell, sample); -1 outside the scenes.

    A cell is sampled on a lattice as fine as the pixels: once where it is no larger than they.
    """
    across = int(np.clip(round(grid.resolution / pixel_size(source)), 1, MAX_SAMPLES_ACROSS))
    shifts = ((np.arange(across) + 0.5) / across - 0.5) * grid.resolution
    lat, lon = np.meshgrid(grid.lat[rows], grid.lon, indexing="ij")
    samples = [nearest_pixels(source, lat + up, lon + right) for up in shifts for right in shifts]
    return np.stack(samples, axis=-1).reshape(lat.size, -1)


@kernel
def cell_means(planes: Array, pixels: Array, means: Floats) -> None:
    """Average the first packed planes into cells; NaN unless at least half a cell has values."""
    samples, flat = pixels.shape[1], pixels.reshape(-1)
    for plane in range(len(means)):
        codes, mean = planes[plane], means[plane]
        if samples == 1:
            for cell in range(len(flat)):
                code = codes[np.uint32(flat[cell])] if flat[cell] >= 0 else np.uint16(NO_VALUE)
                value = np.float32(code) * np.float32(STEP) + np.float32(LOWEST)
                mean[cell] = np.float32(np.nan) if code == NO_VALUE else value
            continue
        for cell in range(len(pixels)):
            total, count = 0, 0
            for sample in range(samples):
                pixel = pixels[cell, sample]
                if pixel >= 0 and codes[pixel] != NO_VALUE:
                    total += codes[pixel]
                    count += 1
            mean[cell] = total / count * STEP + LOWEST if 2 * count >= samples else np.nan


@kernel
def cell_counts(planes: Array, pixels: Array, count: Array, quality: Array) -> None:
    """Each cell's mean scene count, and the flags of any of its pixels."""
    for cell in range(len(pixels)):
        total, inside, flags = 0, 0, 0
        for sample in range(pixels.shape[1]):
            pixel = pixels[cell, sample]
            if pixel >= 0:
                total += planes[COUNT_PLANE, pixel]
                flags |= planes[QUALITY_PLANE, pixel]
                inside += 1
        seen = 2 * inside >= pixels.shape[1]
        count[cell] = (total if inside == 1 else int(total / inside + 0.5)) if seen else 0
        quality[cell] = flags if seen else _OUTSIDE
