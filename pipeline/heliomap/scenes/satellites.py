"""The Meteosat satellites: their names, imagers and channels.

When in its slot each row of a scene was scanned.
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
"""[mW m-2 (cm-1)-1] at one astronomical unit, as EUMETSAT gives it for SEVIRI."""

WAVELENGTH_UM = {"VIS006": 0.635, "VIS008": 0.81, "HRV": 0.75}

SEVIRI_CHANNELS = (
    "VIS006", "VIS008", "IR_016", "IR_039", "WV_062", "WV_073",
    "IR_087", "IR_097", "IR_108", "IR_120", "IR_134", "HRV",
)  # fmt: skip
"""In the order of the Data Tailor's channel_1 to channel_12."""

_FIRST_OF_SERIES = {"meteosat": 1, "met": 1, "mfg": 1, "msg": 8, "mti": 12, "mtgi": 12}
_SATELLITE = re.compile(r"(?<![a-z])(meteosat|met|mfg|msg|mti|mtg-?i)[-_ ]?(\d\d?)(?!\d)")
_CHANNEL = re.compile(r"(?<![A-Z])(?:(VIS|IR|NIR|WV)_?(\d{2,3})(?!\d)|HRV(?![A-Z]))")


def satellite_in(text: str) -> str | None:
    """The satellite that a name or an attribute mentions: MSG3 and MET10 give Meteosat-10."""
    for series, digits in _SATELLITE.findall(text.lower()):
        first, number = _FIRST_OF_SERIES[series.replace("-", "")], int(digits)
        # MSG15 is the level 1.5 format, not a satellite.
        if 1 <= number <= (19 if first == 1 else 4):
            return f"Meteosat-{first + number - 1}"
    return None


def channel_in(text: str) -> str | None:
    """The channel that a name mentions, spelled as satpy does for SEVIRI and FCI."""
    if numbered := re.fullmatch(r"ch(?:annel)?[_ ]?0?([1-9]|1[0-2])", text.lower()):
        return SEVIRI_CHANNELS[int(numbered[1]) - 1]
    match = _CHANNEL.search(text.upper())
    if match is None or match[0] == "HRV":
        return match[0] if match else None
    kind, digits = match.groups()
    known = [one for one in SEVIRI_CHANNELS if one.replace("_", "") == kind + digits]
    return known[0] if known else f"{kind.lower()}_{digits}"


def imager_of(satellite: str | None) -> str | None:
    """MVIRI, SEVIRI or FCI."""
    if not satellite or not (match := re.fullmatch(r"Meteosat-(\d+)", satellite)):
        return None
    return "MVIRI" if int(match[1]) < 8 else "SEVIRI" if int(match[1]) < 12 else "FCI"


# Seconds from the slot's start to the southern and the northern edge of the full frame. All three
# imagers scan northwards at an even pace; a rapid scan leaves out the southern part.
# MVIRI scans for 25 of its 30 minutes (CEOS Cal/Val portal). FCI's law lies within 30 s of the
# times in the names of real chunks; its rapid scan is taken as the northern quarter at that pace.
_SCAN_S = {"MVIRI": (0, 1500), "SEVIRI": (0, 742), "FCI": (0, 570)}
_RAPID_SCAN_S = {"SEVIRI": (-474, 268), "FCI": (-430, 140)}
_IMAGER_BY_HEIGHT_M = {35785860: "MVIRI", 35785831: "SEVIRI", 35786400: "FCI"}
_RAPID_SCAN_LON = 9.5
# When each satellite's images were of the rapid scan service, as its provider or its stand-in.
# The few days on which one of them replaced the full-disc satellite are not known here.
_RAPID_SCAN_SERVICE = {
    "Meteosat-8": (date(2008, 5, 13), date(2016, 7, 1)),
    "Meteosat-9": (date(2013, 4, 9), date(2022, 2, 1)),
    "Meteosat-10": (date(2018, 3, 13), date(2023, 3, 21)),
    "Meteosat-11": (date(2023, 3, 22), date.max),
}
_HALF_FRAME_RAD = 0.1556
_ORBIT_IN_EARTH_RADII = 6.62


def modelled_delays(grid: Grid, satellite: str | None, slot: datetime, name: str) -> Floats:
    """The scan delays of a file of this name that has no line times."""
    rapid = "RSS" in name or "-Q4-" in name
    if slot.minute % 5 and not (rapid and imager_of(satellite) == "FCI"):
        # No slot starts at such a time, so it is the time of the observation itself.
        return np.zeros(grid.shape[0])
    if imager_of(satellite) == "SEVIRI" and grid.satellite_lon is None:
        # Resampling has lost the satellite's longitude, which would tell the service.
        first, last = _RAPID_SCAN_SERVICE[str(satellite)]
        rapid = rapid or bool(slot.minute % 15) or first <= slot.date() < last
    return scan_delays(grid, satellite, rapid)


@lru_cache(maxsize=32)
def scan_delays(grid: Grid, satellite: str | None, rapid: bool = False) -> Floats:
    """Seconds from the slot's start to the scan of each row; zero for an unknown imager."""
    view = grid.placement.satellite if isinstance(grid.placement, Projection) else None
    imager = imager_of(satellite)
    if satellite is None and view:
        imager = _IMAGER_BY_HEIGHT_M.get(round(view[1]))
    if imager is None:
        return np.zeros(grid.shape[0])
    rapid = rapid or (imager == "SEVIRI" and grid.satellite_lon == _RAPID_SCAN_LON)
    edges_s = (_SCAN_S | _RAPID_SCAN_S if rapid else _SCAN_S)[imager]
    rows = np.arange(grid.shape[0])
    lat, lon = grid.at(rows[:, None], np.linspace(0, grid.shape[1] - 1, 9).astype(int))
    phi, lam = np.radians(lat), np.radians(lon - (grid.satellite_lon or 0))
    across = np.hypot(_ORBIT_IN_EARTH_RADII - np.cos(phi) * np.cos(lam), np.cos(phi) * np.sin(lam))
    # 0.995 stands for the Earth's flattening.
    elevation = np.ma.masked_invalid(np.arctan(0.995 * np.sin(phi) / across)).mean(axis=1)
    seen = ~np.ma.getmaskarray(elevation)
    if not seen.any():
        return np.zeros(grid.shape[0])
    angle = np.interp(rows, rows[seen], elevation.data[seen])
    delays = np.interp(angle, (-_HALF_FRAME_RAD, _HALF_FRAME_RAD), edges_s)
    return np.asarray(np.maximum(delays, 0))


def line_delays(times: Array, slot: datetime) -> Floats | None:
    """Scan delays from a file's own line times; None if they do not belong to this slot."""
    delays = (times - np.datetime64(slot)) / np.timedelta64(1, "s")
    rows = np.flatnonzero((delays >= -60) & (delays <= 1800))
    return np.interp(np.arange(len(delays)), rows, delays[rows]) if rows.size else None
