"""The keys of run.json and of `inspect --json`, with the kind of each value."""

import json

import pytest

EVERY_COMMAND = {
    int: "format_version",
    str: "version status started finished",
    list: "warnings notes rejected_scenes rejected_rows",
    dict: "counts timings settings skipped_models",
}


def assert_kinds(content, kinds):
    expected = {key: kind for kind, keys in kinds.items() for key in keys.split()}
    assert {key: type(content[key]) for key in expected} == expected


def test_the_record_of_a_run(first):
    record = first.record
    assert_kinds(record, EVERY_COMMAND)
    assert_kinds(record, {dict: "models radiometry", float: "newest_scene_age_hours"})
    assert record["newest_scene"] == "2024-04-12T15:00:00Z"
    assert record["provisional_month"] == "2024-04"
    assert record["settings"]["method"]["estimator"] == "linear"
    assert {type(message) for message in record["warnings"] + record["notes"]} == {str}
    for key in ("rejected_scenes", "repaired_scenes", "rejected_rows"):
        (only,) = record[key]
        assert_kinds(only, {str: "file place reason"})


def test_the_record_of_a_comparison(published):
    record = json.loads((published.output / "compare/run.json").read_text())
    assert_kinds(record, EVERY_COMMAND)
    assert_kinds(record["counts"], {int: "models"})
    assert record["counts"].items() >= {"stations": 10, "rejected_rows": 1}.items()
    stated = [record[key] for key in ("command", "status", "time_step", "first_date", "last_date")]
    assert stated == ["compare", "ok", "day", "2024-04-01", "2024-04-12"]


def test_inspect(first, heliomap):
    (scene,) = first.scenes("20240402T09")
    facts = json.loads(heliomap("inspect", scene, "--json", "--at", 39, 33).out)
    kinds = {
        str: "reader variable",
        float: "count",
        list: "variables repairs notes",
        type(None): "satellite unit reflectance problem",
    }
    assert_kinds(facts, kinds)
    assert (facts["files"], facts["time"]) == ([str(scene)], "2024-04-02T09:00:00Z")
    assert (facts["quantity"], facts["shape"], facts["valid_fraction"]) == ("counts", [24, 40], 1)
    assert facts["scan_time"].startswith("2024-04-02T09:10")
    assert (facts["lat"], facts["lon"]) == pytest.approx((39, 33), abs=0.5)
    assert facts["bounds"] == pytest.approx([22.6, 34.5, 55.5, 44.6], abs=0.5)
    assert facts["cos_zenith"] == pytest.approx(0.82, abs=0.02)
