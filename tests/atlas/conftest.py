import json

import numpy as np
import pytest

from heliomap.atlas import command
from heliomap.atlas.command import publish_atlas
from tests.atlas.monthly_files import AWKWARD, months, write_month, write_settings

METRICS = """variable,model,station_id,month,held_out,n,mbe,rmse,rrmse_pct
ghi,satellite-linear,A,2022-01,true,30,1,1,10
ghi,satellite-linear,all,2022-01,true,30,1,1,10
ghi,satellite-linear,NA,2022-02,true,10,-2,3,15
ghi,satellite-linear,all,2022-02,true,10,-2,3,15
ghi,satellite-linear,all,2022-02,false,99,9,9,9
ghi,satellite-linear,all,2021-12,true,99,9,9,9
ghi,satellite-linear,all,all,true,99,9,9,9
ghi,interpolation,all,2022-01,true,99,9,9,9
sunshine,satellite-linear,all,2022-01,true,99,9,9,9
"""


def spare_drawing(patch):
    """Pictures take most of the time, so most tests only keep what each was to show."""
    drawn = {}

    def draw(path, values, grid, style):
        path.touch()
        drawn[path.name] = values, style
        return []

    patch.setattr(command, "draw_map", draw)
    return drawn


@pytest.fixture
def drawn(monkeypatch):
    return spare_drawing(monkeypatch)


@pytest.fixture(scope="session")
def three_years(tmp_path_factory):
    """The output and the pictures of a normal of 2022 to 2024, with months on either side."""
    folder = tmp_path_factory.mktemp("atlas")
    gaps = {"2023-03": np.s_[:], "2022-07": np.s_[:, :1], "2022-08": np.s_[:, :3]}
    gaps |= {f"{year}-05": np.s_[5, 0] for year in (2022, 2023, 2024)}
    for month in months("2021-12", "2025-01"):
        dark = np.s_[5, 1] if month.endswith("12") else None
        write_month(folder, month, incomplete=gaps.get(month), dark=dark)
    write_month(folder, "2025-02", provisional="true")
    (folder / "output" / "stations").mkdir()
    (folder / "output" / "stations" / "metrics.csv").write_text(METRICS)
    text = json.dumps(AWKWARD)
    settings = write_settings(
        folder,
        f"[atlas]\nstart = 2022\nend = 2024\n[output]\ntitle = {text}\ninstitution = {text}\n"
        f'[output.attributes]\ncreator_name = {text}\nlicense = "CC-BY-4.0"\n',
    )
    with pytest.MonkeyPatch.context() as patch:
        drawn = spare_drawing(patch)
        assert publish_atlas(settings).warnings == ()
    return folder / "output", drawn
