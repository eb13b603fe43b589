"""Reading a scene of any format as an `Image`."""

from dataclasses import dataclass, replace
from datetime import datetime
from functools import partial

import numpy as np

from heliomap.config.scenes import SceneSettings
from heliomap.geo.map_grid import Bounds
from heliomap.scenes.formats import load_format
from heliomap.scenes.formats.calibration import channel_of, conversion
from heliomap.scenes.formats.layer import RawScene, ReadRequest, Site
from heliomap.scenes.formats.packing import pack
from heliomap.scenes.formats.statement import SceneMetadata
from heliomap.scenes.radiometry.fill import FillStatistics, find_fill
from heliomap.scenes.radiometry.screening import daylight, screen
from heliomap.scenes.satellites import satellite_in
from heliomap.scenes.scan_times import modelled_delays
from heliomap.scenes.scene import Image, Scene
from heliomap.scenes.sources import file_name


@dataclass(frozen=True)
class SceneReader:
    """Reads the region's window of scenes. It can be pickled, and shared between threads."""

    settings: SceneSettings
    bounds: Bounds | None = None
    sites: tuple[Site, ...] = ()
    """Where the stations of a pixel series stand."""

    def read(self, scene: Scene) -> Image:
        """The screened image, north up and west left.

        Raises `UnusableSceneError` for one bad scene, and `InputError` where the user must act.
        """
        layer = self.layer(scene)
        satellite, delays = layer.statement.satellite, np.asarray(layer.scan_delay_s)
        factor, unit = conversion(scene.files[0], layer, self.settings, satellite, scene.time)
        encoding, fill = layer.encoding, _undeclared_fill(layer, scene.time)
        encoding = replace(encoding, fill_values=(*encoding.fill_values, *fill.counts))
        values, scale, offset = pack(layer.stored, encoding)
        if fill.noisy:
            values[values == 0] = 1
        blanked = (
            f"{n} pixel(s) of the undeclared fill value {v:g}" for v, n in fill.counts.items()
        )
        repairs = (*layer.repairs, *blanked)
        image = Image(values, scale * factor, offset * factor, unit, layer.grid, delays, satellite)
        channel = channel_of(scene.files[0], layer, self.settings)
        return screen(replace(image, repairs=repairs, channel=channel), scene.time)

    def layer(self, scene: Scene) -> RawScene:
        """The window as the file stores it, with its satellite and its line times settled."""
        # A table's rows are found by the time that they carry.
        asked = (
            replace(scene, time=scene.time + scene.lead)
            if scene.reader == "pixel_series"
            else scene
        )
        request = ReadRequest(asked, self.settings, self.bounds, self.sites)
        layer = load_format(scene.reader).read(request)
        satellite = layer.statement.satellite or _given_satellite(self.settings)
        delays = layer.scan_delay_s
        if delays is None:
            delays = modelled_delays(layer.grid, satellite, scene.time, file_name(scene.files[0]))
        statement = replace(layer.statement, satellite=satellite)
        return replace(layer, statement=statement, scan_delay_s=delays)


def _undeclared_fill(layer: RawScene, time: datetime) -> FillStatistics:
    encoding = layer.encoding
    if not encoding.scale > 0:
        return FillStatistics({})
    sunlit = partial(daylight, layer.grid, time, to_the_limb=False)
    found = find_fill(layer.stored, -encoding.offset / encoding.scale, encoding.fill_values, sunlit)
    lowest, highest = encoding.valid_range or (-np.inf, np.inf)
    return replace(found, counts={v: n for v, n in found.counts.items() if lowest <= v <= highest})


def describe(scene: Scene, settings: SceneSettings) -> SceneMetadata:
    """What a scene's file says about itself. No pixel is read, and `quantity` is not looked at."""
    return load_format(scene.reader).describe(ReadRequest(scene, settings))


def _given_satellite(settings: SceneSettings) -> str | None:
    return settings.satellite and (satellite_in(settings.satellite) or settings.satellite)
