"""Facts about the Meteosat satellites: their names, imagers, channels and scan timing.

An imager takes minutes to scan the Earth, so each row of a scene has its own time. A row's scan
delay is the time from the slot's start to its scan. `line_delays` takes the delays from a file's
own line times, and `modelled_delays` computes them for a file that has none.
"""

import re
from datetime import date, datetime
from functools import lru_cache

import numpy as np

from heliomap.arrays import Array, Floats
from heliomap.geo.grid import Grid, Projection

BAND_IRRADIANCE = {
    "Meteosat-8": {"VIS006": 65.2296, "VIS008": 73.0127, "HRV": 78.7599},
    "Meteosat-9": {"VIS006": 65.2065, "VIS008": 73.1869, "HRV": 79.0113},
    "Meteosat-10": {"VIS006": 65.5148, "VIS008": 73.1807, "HRV": 78.9416},
    "Meteosat-11": {"VIS006": 65.2656, "VIS008": 73.1692, "HRV": 79.0035},
}
"""Solar irradiance of SEVIRI's bands at one astronomical unit [mW m-2 (cm-1)-1], from EUMETSAT."""

WAVELENGTH_UM = {"VIS006": 0.635, "VIS008": 0.81, "HRV": 0.75}
"""The central wavelengths of those bands [µm]."""

SEVIRI_CHANNELS = (
    "VIS006", "VIS008", "IR_016", "IR_039", "WV_062", "WV_073",
    "IR_087", "IR_097", "IR_108", "IR_120", "IR_134", "HRV",
)  # fmt: skip
"""In the order of the Data Tailor's channel_1 to channel_12."""

_FIRST_OF_SERIES = {"meteosat": 1, "met": 1, "mfg": 1, "msg": 8, "mti": 12, "mtgi": 12}
"""The Meteosat number of the first satellite in each way of counting: MSG1 is Meteosat-8."""
_SATELLITE = re.compile(r"(?<![a-z])(meteosat|met|mfg|msg|mti|mtg-?i)[-_ ]?(\d\d?)(?!\d)")
_CHANNEL = re.compile(r"(?<![A-Z])(?:(VIS|IR|NIR|WV)_?(\d{2,3})(?!\d)|HRV(?![A-Z]))")


def satellite_in(text: str) -> str | None:
    """Return the satellite that a name or an attribute mentions: MSG3 or MET10 is Meteosat-10."""
    for series, digits in _SATELLITE.findall(text.lower()):
        first = _FIRST_OF_SERIES[series.replace("-", "")]
        # MSG and MTG-I count only up to 4. MSG15 is the level 1.5 format, not a satellite.
        if 1 <= int(digits) <= (19 if first == 1 else 4):
            return f"Meteosat-{first + int(digits) - 1}"
    return None


def channel_in(text: str) -> str | None:
    """Return the channel that a name mentions, spelled as satpy does for SEVIRI and FCI."""
    if numbered := re.fullmatch(r"ch(?:annel)?[_ ]?0?([1-9]|1[0-2])", text.lower()):
        return SEVIRI_CHANNELS[int(numbered[1]) - 1]
    match = _CHANNEL.search(text.upper())
    if match is None or match[0] == "HRV":
        return match[0] if match else None
    band, digits = match.groups()
    seviri_names = (name for name in SEVIRI_CHANNELS if name.replace("_", "") == band + digits)
    return next(seviri_names, f"{band.lower()}_{digits}")


def imager_of(satellite: str | None) -> str | None:
    """Return the imager of a Meteosat satellite (MVIRI, SEVIRI or FCI), or None for any other."""
    if not (match := re.fullmatch(r"Meteosat-(\d+)", satellite or "")):
        return None
    if int(match[1]) < 8:
        return "MVIRI"
    return "SEVIRI" if int(match[1]) < 12 else "FCI"


# Scan timing

_SCAN_S = {"MVIRI": (0, 1500), "SEVIRI": (0, 742), "FCI": (0, 570)}
"""The time from the slot's start to the southern and the northern edge of the full frame [s].

All three imagers scan northwards at an even pace. MVIRI scans for 25 of its 30 minutes (CEOS
Cal/Val portal). FCI's values lie within 30 s of the times in the names of real chunks.
"""
_RAPID_SCAN_S = {"SEVIRI": (-474, 268), "FCI": (-430, 140)}
"""The same for a rapid scan. It leaves out the southern part, whose times are therefore negative.

FCI's rapid scan is taken to be the northern quarter at the pace of its full scan.
"""
_IMAGER_BY_HEIGHT_M = {35785860: "MVIRI", 35785831: "SEVIRI", 35786400: "FCI"}
"""The satellite height in each imager's projection [m], for files that name no satellite."""
_RAPID_SCAN_LON = 9.5
"""The longitude of the satellite that gives SEVIRI's rapid scan service [degrees east]."""
_RAPID_SCAN_SERVICE = {
    "Meteosat-8": (date(2008, 5, 13), date(2016, 7, 1)),
    "Meteosat-9": (date(2013, 4, 9), date(2022, 2, 1)),
    "Meteosat-10": (date(2018, 3, 13), date(2023, 3, 21)),
    "Meteosat-11": (date(2023, 3, 22), date.max),
}
"""When each satellite's images were of the rapid scan service, as its provider or its stand-in.

The few days on which one of them replaced the full-disc satellite are not known here.
"""
_HALF_FRAME_RAD = 0.1556
"""The scan angle from the centre of the full frame to its northern edge [rad]."""
_ORBIT_IN_EARTH_RADII = 6.62


def line_delays(times: Array, slot: datetime) -> Floats | None:
    """Return the scan delay of each row [s] from a file's own line times (datetime64).

    A row whose time is missing or outside the slot is interpolated from the other rows. The result
    is None if no time belongs to the slot.
    """
    delays = (times - np.datetime64(slot)) / np.timedelta64(1, "s")
    rows = np.flatnonzero((delays >= -60) & (delays <= 1800))
    return np.interp(np.arange(len(delays)), rows, delays[rows]) if rows.size else None


def modelled_delays(grid: Grid, satellite: str | None, slot: datetime, name: str) -> Floats:
    """Return the scan delay of each row [s] for a file without line times, whose name is `name`."""
    rapid = "RSS" in name or "-Q4-" in name
    imager = imager_of(satellite)
    if slot.minute % 5 and not (rapid and imager == "FCI"):
        # No slot starts at such a time, so it is the time of the observation itself.
        return np.zeros(grid.shape[0])
    if imager == "SEVIRI" and grid.satellite_lon is None:
        # Resampling has lost the satellite's longitude, which would tell the service.
        start, end = _RAPID_SCAN_SERVICE[str(satellite)]
        between_full_scans = slot.minute % 15 != 0
        rapid = rapid or between_full_scans or start <= slot.date() < end
    return _scan_law_delays(grid, satellite, rapid)


@lru_cache(maxsize=32)
def _scan_law_delays(grid: Grid, satellite: str | None, rapid: bool) -> Floats:
    """Return the scan delay of each row [s] from its scan angle, or zeros for an unknown imager."""
    viewpoint = grid.placement.satellite if isinstance(grid.placement, Projection) else None
    imager = imager_of(satellite)
    if satellite is None and viewpoint:
        imager = _IMAGER_BY_HEIGHT_M.get(round(viewpoint[1]))
    if imager is None:
        return np.zeros(grid.shape[0])
    rapid = rapid or (imager == "SEVIRI" and grid.satellite_lon == _RAPID_SCAN_LON)
    edges_s = _RAPID_SCAN_S[imager] if rapid and imager in _RAPID_SCAN_S else _SCAN_S[imager]
    # A row's north-south scan angle is the mean over those of nine pixels that lie on the disc.
    rows = np.arange(grid.shape[0])
    lat, lon = grid.at(rows[:, None], np.linspace(0, grid.shape[1] - 1, 9).astype(int))
    phi, lam = np.radians(lat), np.radians(lon - (grid.satellite_lon or 0))
    across = np.hypot(_ORBIT_IN_EARTH_RADII - np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam))
    # The factor 0.995 allows for the Earth's flattening.
    row_angle = np.ma.masked_invalid(np.arctan(0.995 * np.sin(phi) / across)).mean(axis=1)
    on_disc = ~np.ma.getmaskarray(row_angle)
    if not on_disc.any():
        return np.zeros(grid.shape[0])
    angle = np.interp(rows, rows[on_disc], row_angle.data[on_disc])
    delays = np.interp(angle, (-_HALF_FRAME_RAD, _HALF_FRAME_RAD), edges_s)
    return np.asarray(np.maximum(delays, 0))
