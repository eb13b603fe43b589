import pytest

from heliomap.findings import Code, Findings


def monthly(code, *months):
    return [code.warning(f"{month}: too little.", period=month) for month in months]


def test_what_many_months_repeat_is_said_once_with_its_months():
    findings = Findings()
    months = "2023-11", "2023-12", "2024-01", "2024-02", "2024-06"
    findings.add(
        *monthly(Code.MAP_EMPTY, *months), *monthly(Code.SCENE_FROZEN, "2020-01", "2020-02")
    )
    assert findings.warnings == (
        "2023-11: too little. Likewise for 2023-12 to 2024-02, 2024-06.",
        "2020-01: too little.",
        "2020-02: too little.",
    )


def test_an_accepted_period_does_not_hide_another():
    findings = Findings(accepted=["map.empty:2023", "scene.frozen"])
    findings.add(*monthly(Code.MAP_EMPTY, "2023-11", "2023-12", "2024-01"))
    findings.add(*(Code.MAP_EMPTY.warning("The same.", period=m) for m in ("2023-11", "2024-01")))
    assert findings.warnings == ("2024-01: too little.", "The same.")
    assert len(findings.notes) == 2


def warnings_of(*sentences):
    """One sentence for each month from January on."""
    findings, months = Findings(), (f"2024-{number:02}" for number in range(1, 13))
    findings.add(
        *(
            Code.FILE_DAMAGED.warning(sentence.format(month=month), period=month)
            for sentence, month in zip(sentences, months, strict=False)
        )
    )
    return findings.warnings


@pytest.mark.parametrize(
    "sentences",
    [
        ("{month}: no radiation data.", "{month}: the slope is positive.", "{month}: no scene."),
        ("/a/irradiation_{month}.nc is damaged.",) * 3,
        ("{month}.npz is damaged.",) * 3,
        ("{month}: 260 is gone.", "{month}: 17130 is gone.", "{month}: 344 is gone."),
    ],
)
def test_other_causes_files_and_stations_are_never_hidden(sentences):
    assert warnings_of(*sentences) == tuple(
        sentence.format(month=f"2024-0{number}") for number, sentence in enumerate(sentences, 1)
    )


def test_months_that_differ_only_in_days_and_amounts_are_merged_around_another_cause():
    assert warnings_of(
        "{month}-03 to {month}-09: 12% is void, with 5 of 31 days (r = 0.31).",
        "{month}: the slope is positive.",
        "{month}-01, {month}-20: 7% is void, with 18 of 31 days (r = -0.02).",
        "{month}-30: 100% is void, with 1 of 30 days (r = 0.10).",
    ) == (
        "2024-01-03 to 2024-01-09: 12% is void, with 5 of 31 days (r = 0.31). "
        "Likewise for 2024-03 to 2024-04.",
        "2024-02: the slope is positive.",
    )


THIRTY_YEARS = [f"{year}-{month:02}" for year in range(1995, 2025) for month in range(1, 13)]


@pytest.mark.parametrize(
    "sentence",
    [
        "the scenes of {month} (/a/*.tif): the brightest reflectance is {amount:.3g}: the scale",
        "{month}: dawn and dusk come about {count} minutes later in the scenes",
        "{month}: the values are {count} classes, as in a cloud mask.",
        "{count} of 900 scenes show daylight at night, the first at {month}-01 02:{count} UTC.",
        "{count} scene(s) are far darker, first those of {month}-02 09:00, {month}-05 10:30 UTC.",
    ],
)
def test_thirty_years_of_one_warning_make_one_line(sentence):
    findings = Findings()
    texts = {
        month: sentence.format(month=month, amount=50 + 3.3 * number, count=10 + number % 30)
        for number, month in enumerate(THIRTY_YEARS)
    }
    findings.add(*(Code.VALUES_SCALE.warning(text, period=month) for month, text in texts.items()))
    assert findings.warnings == (f"{texts['1995-01']} Likewise for 1995-02 to 2024-12.",)


def test_a_month_with_the_same_warning_twice_does_not_split_the_others():
    findings = Findings()
    warnings = [Code.MAP_EMPTY.warning(f"{m}: 5% is void.", period=m) for m in THIRTY_YEARS]
    findings.add(*warnings, Code.MAP_EMPTY.warning("2024-12: 9% is void.", period="2024-12"))
    assert len(findings.warnings) == 2


def test_notes_are_merged_although_they_name_each_month_s_file():
    findings = Findings()
    findings.add(
        *(Code.FILE_RESTORED.note(f"/a/ghi_{m}.nc: made again.", period=m) for m in THIRTY_YEARS)
    )
    assert findings.notes == ("/a/ghi_1995-01.nc: made again. Likewise for 1995-02 to 2024-12.",)


def test_another_time_zone_is_never_hidden():
    sentences = [f"{{month}}: Set scenes.utc_offset_hours = {hours};" for hours in (3.5, 4.5, 4.5)]
    assert len(warnings_of(*sentences)) == 3
