"""How scene files are understood, for `heliomap inspect`."""

import glob
from collections import defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from datetime import timedelta
from pathlib import Path

import numpy as np

from heliomap.config.scenes import SceneSettings
from heliomap.config.settings import Settings
from heliomap.errors import InputError
from heliomap.findings import Finding
from heliomap.geo.map_grid import Bounds
from heliomap.geo.resampling import footprint
from heliomap.physics import sun
from heliomap.scenes.catalogue import Catalogue, catalogue
from heliomap.scenes.qc.samples import signal_at
from heliomap.scenes.readers import reader_for
from heliomap.scenes.reading import SceneReader, describe
from heliomap.scenes.recognition import Recognition, as_stated, first_statement, recognise
from heliomap.scenes.scene import MISSING, Image, Scene, UnusableSceneError
from heliomap.scenes.sources import find_files
from heliomap.stations.reading import read_sites
from heliomap.workflow.state import site_places

_PICTURE = (
    "the values are 8-bit levels with no calibration. A run finds their scale from the clouds, "
    "which holds only if every scene has the same linear stretch; pictures made for display "
    "often do not"
)


@dataclass(frozen=True)
class SceneFacts:
    """One scene. The field names are the keys of `--json`; None is unknown."""

    files: tuple[str, ...]
    time: str
    reader: str
    satellite: str | None
    variable: str | None
    variables: tuple[str, ...]
    quantity: str
    unit: str | None
    """In the file's own words."""
    shape: tuple[int, int] | None = None
    bounds: Bounds | None = None
    valid_fraction: float | None = None
    lat: float | None = None
    """Of the pixel nearest to the place asked for; else of the scene's middle."""
    lon: float | None = None
    scan_time: str | None = None
    cos_zenith: float | None = None
    reflectance: float | None = None
    """A fraction, as the file gives it: `quantity` tells whether it is divided by cos(zenith)."""
    count: float | None = None
    """The value, where it is on no known scale."""
    repairs: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    problem: str | None = None
    """Why a run would leave the scene out."""


@dataclass(frozen=True)
class Inspection:
    """Scenes that are ready to be described."""

    scenes: tuple[Scene, ...]
    rejected: tuple[Finding, ...]
    notes: tuple[str, ...]
    reader: SceneReader
    place: tuple[float, float] | None
    region: Bounds | None

    def facts(self) -> Iterator[SceneFacts]:
        """Each scene in turn, read only when asked for."""
        recognised: dict[object, Recognition] = {}
        for scene in self.scenes:
            try:
                statement = describe(scene, self.reader.settings)
                kind = scene.reader, statement
                if kind not in recognised:
                    recognised[kind] = self._recognise(scene)
            except UnusableSceneError as error:
                yield replace(_bare(scene, self.reader.settings), problem=str(error))
                continue
            found = recognised[kind]
            facts = replace(
                _bare(scene, found.settings),
                satellite=statement.satellite,
                variable=statement.variable,
                variables=statement.variables,
                unit=statement.unit,
                notes=tuple(
                    f"{key} = {getattr(found.settings, key)}: {reason}"
                    for key, reason in found.reasons.items()
                ),
            )
            yield self._with_pixels(facts, scene, replace(self.reader, settings=found.settings))

    def _recognise(self, scene: Scene) -> Recognition:
        settings = self.reader.settings
        if "quantity" in settings.model_fields_set:
            return Recognition(settings)
        statement = first_statement([scene], settings)
        stated = as_stated(statement, settings)
        if not self._is_placed(scene):
            return stated
        # Files in one folder with one suffix are taken to come from one writer.
        alike = [one for one in self.scenes if _family(one) == _family(scene)]
        found = recognise(alike, stated, self.reader)
        if "utc_offset_hours" not in found.reasons:
            return found
        reason = found.reasons["utc_offset_hours"] + "; the times shown here do not allow for it"
        return found.adding("utc_offset_hours", found.settings.utc_offset_hours, reason)

    def _is_placed(self, scene: Scene) -> bool:
        if scene.reader == "pixel_series":
            return bool(self.reader.sites)
        settings = self.reader.settings
        return bool(settings.control_points) or describe(scene, settings).georeferenced

    def _with_pixels(self, facts: SceneFacts, scene: Scene, reader: SceneReader) -> SceneFacts:
        if not self._is_placed(scene):
            is_table = scene.reader == "pixel_series"
            need = "stations.sites" if is_table else "scenes.crs or scenes.control_points"
            remark = f"nothing places its pixels; give --config with {need}"
            if self.place:
                raise InputError(f"{scene.files[0]}: {remark}.")
            return replace(facts, notes=(*facts.notes, remark))
        try:
            image, part = self._read(scene, reader)
        except UnusableSceneError as error:
            return replace(facts, problem=str(error))
        if part:
            remark = f"only {list(part)} is read, as the whole is too large"
            facts = replace(facts, notes=(*facts.notes, remark))
        valid = image.values != MISSING
        levels = image.unit != "fraction" and image.scale == 1 and image.values[valid].max() < 256
        facts = replace(
            facts,
            satellite=image.satellite,
            shape=image.grid.shape,
            bounds=footprint(image.grid),
            valid_fraction=round(float(valid.mean()), 4),
            repairs=image.repairs,
            notes=(*facts.notes, *[_PICTURE] * bool(levels and not reader.settings.gain)),
        )
        return _with_pixel(facts, scene, image, self._pixel(image, scene), reader.settings)

    def _read(self, scene: Scene, reader: SceneReader) -> tuple[Image, Bounds | None]:
        """The whole scene; or, of one too large for that, a part and its bounds."""
        part = _around(*self.place) if self.place else self.region
        if scene.reader == "fci_l1c_nc":
            from heliomap.scenes.readers.eumetsat import middle

            part = part or _around(*middle(scene.files))
        else:
            try:
                return reader.read(scene), None
            except InputError:
                if part is None:
                    raise
        return replace(reader, bounds=part).read(scene), part

    def _pixel(self, image: Image, scene: Scene) -> tuple[int, int]:
        if self.place is None:
            rows = np.flatnonzero((image.values != MISSING).any(axis=1))
            row = rows[len(rows) // 2]
            columns = np.flatnonzero(image.values[row] != MISSING)
            return int(row), int(columns[len(columns) // 2])
        row, column = image.grid.locate(*self.place)
        if np.isnan(row):
            west, south, east, north = footprint(image.grid)
            raise InputError(
                f"{scene.files[0]}: no pixel lies at latitude {self.place[0]:g}, longitude "
                f"{self.place[1]:g}. The scene covers about {south:g} to {north:g} N and {west:g} "
                f"to {east:g} E. Give --at as LAT LON."
            )
        return int(np.floor(row + 0.5)), int(np.floor(column + 0.5))


def inspect_files(
    paths: Sequence[Path],
    place: tuple[float, float] | None = None,
    variable: str | None = None,
    settings: Settings | None = None,
) -> Inspection:
    """Find the scenes in some files, as `settings` would or else as the files suggest."""
    if place and not (abs(place[0]) <= 90 and abs(place[1]) <= 180):
        raise InputError(f"--at {place[0]:g} {place[1]:g}: give LAT within ±90, LON within ±180.")
    given = settings and settings.scenes
    # An unset quantity marks the settings that are still to be recognised.
    blank = SceneSettings.model_construct(set(), files=(), quantity="reflectance")
    patterns = tuple(glob.escape(str(path)) if path.exists() else str(path) for path in paths)
    chosen = given or blank
    chosen = chosen.model_copy(update={"files": patterns, "variable": variable or chosen.variable})
    for path, pattern in zip(paths, patterns, strict=True):
        if not path.is_file() and not find_files(chosen.model_copy(update={"files": (pattern,)})):
            raise InputError(f"{path}: there is no such scene file. Check the path.")
    found = _catalogue_by_format(chosen)
    if not found.scenes:
        causes = "".join(f"\n{one.file}: {one.text}" for one in found.rejected[:5])
        raise InputError(f"No scene was found in {paths[0]}.{causes}")
    stations = settings.stations if settings and found.scenes[0].reader == "pixel_series" else None
    sites = site_places(read_sites(stations) if stations else None)
    return Inspection(
        found.scenes,
        found.rejected,
        tuple(one.text for one in found.findings),
        SceneReader(chosen, None, sites),
        place,
        settings.region.bounds if settings else None,
    )


def _around(lat: float, lon: float) -> Bounds:
    north, east = round(lat), round(lon)
    return east - 1, max(north - 1, -90), east + 1, min(north + 1, 90)


def _catalogue_by_format(settings: SceneSettings) -> Catalogue:
    """One slot in two formats is a duplicate to a run, but here both are asked about."""
    formats = defaultdict(list)
    for file in find_files(settings):
        formats[reader_for(file.path)].append(file)
    parts = [catalogue(files, settings, {}) for files in formats.values()]
    return Catalogue(
        tuple(scene for part in parts for scene in part.scenes),
        tuple(one for part in parts for one in part.rejected),
        tuple(one for part in parts for one in part.findings),
    )


def _family(scene: Scene) -> tuple[str, Path]:
    return scene.reader, Path(scene.files[0]).parent


def _bare(scene: Scene, settings: SceneSettings) -> SceneFacts:
    time = f"{scene.time:%Y-%m-%dT%H:%M:%SZ}"
    return SceneFacts(scene.files, time, scene.reader, None, None, (), settings.quantity, None)


def _with_pixel(
    facts: SceneFacts, scene: Scene, image: Image, pixel: tuple[int, int], settings: SceneSettings
) -> SceneFacts:
    index = np.array(pixel[:1]), np.array(pixel[1:])
    lat, lon, value = (float(one[0]) for one in (*image.grid.at(*index), signal_at(image, index)))
    scanned = scene.time + timedelta(seconds=round(float(image.scan_delay_s[pixel[0]])))
    reflectance, count = float("nan"), float("nan")
    if image.unit == "fraction":
        reflectance = value
    else:
        count = value
        if settings.gain and (settings.space_count is not None or image.unit != "counts"):
            reflectance = (value - (settings.space_count or 0)) * settings.gain
            if image.unit == "counts":
                reflectance /= float(sun.distance_factor(scene.time.timetuple().tm_yday))
    return replace(
        facts,
        lat=_rounded(lat),
        lon=_rounded(lon),
        scan_time=f"{scanned:%Y-%m-%dT%H:%M:%SZ}",
        cos_zenith=_rounded(float(sun.cos_zenith(np.datetime64(scanned), lat, lon))),
        reflectance=_rounded(reflectance),
        count=_rounded(count),
    )


def _rounded(value: float) -> float | None:
    return round(value, 4) if np.isfinite(value) else None
