"""Runs what the manual shows, in a folder made by `heliomap demo`."""

import os
import re
import shutil
import subprocess
import sys
import tomllib
from pathlib import Path

import pytest

from heliomap.config.settings import Settings, load_settings, setting_keys
from heliomap.findings import Code
from heliomap.output.registry import PRODUCTS
from heliomap.physics.quality import Quality
from heliomap.simulation.archive import write_sample
from heliomap.workflow.runner import run

ROOT = Path(__file__).parents[1]
PAGES = [
    ROOT / "README.md",
    ROOT / "CHANGELOG.md",
    ROOT / "CONTRIBUTING.md",
    *sorted((ROOT / "docs").glob("*.md")),
]


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


def showing(language):
    pages = [page for page in PAGES if blocks(page, language)]
    return pytest.mark.parametrize("page", pages, ids=lambda page: page.name)


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    settings = write_sample(tmp_path_factory.mktemp("docs") / "demo")
    run(settings)
    return settings.parent


@pytest.fixture
def folder(demo, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(demo, tmp_path / "demo"))


@showing("sh")
def test_commands(page, folder):
    environment = os.environ | {"PATH": f"{Path(sys.executable).parent}:{os.environ['PATH']}"}
    for script in blocks(page, "sh"):
        done = subprocess.run(
            ["bash", "-ec", script], env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, script + done.stderr


@showing("python")
def test_examples(page, folder, capsys):
    for example in blocks(page, "python"):
        exec(example, {})
        assert capsys.readouterr().out.strip(), example


@showing("toml")
def test_settings(page):
    for fragment in blocks(page, "toml"):
        content = tomllib.loads(fragment)
        if "scenes" in content:
            content["scenes"] = {"files": "*.tif", "quantity": "counts"} | content["scenes"]
        assert Settings.model_validate(content).model_fields_set, fragment


@pytest.mark.parametrize("name", ["sample.toml", "turkey.toml"])
def test_templates_are_valid_with_their_suggestions_too(name, tmp_path):
    text = re.sub(r"(?m)^# (\w+ = )", r"\1", (ROOT / "config" / name).read_text())
    (tmp_path / name).write_text(text)
    assert load_settings(tmp_path / name).scenes
    assert load_settings(ROOT / "config" / name).scenes


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links(page):
    for picture in re.findall(r'<img src="(.+?)"', page.read_text()):
        assert (page.parent / picture).exists(), picture
    for target, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
        path = page.parent / target if target else page
        assert path.exists(), target
        if anchor:
            headings = re.findall(r"(?m)^#+ (.*)", path.read_text())
            assert anchor in [re.sub(r"[^\w -]", "", h).lower().replace(" ", "-") for h in headings]


def test_the_readme_leads_to_every_page():
    readme = (ROOT / "README.md").read_text()
    assert [page.name for page in PAGES[1:] if f"({page.relative_to(ROOT)}" not in readme] == []


def test_the_readme_quotes_the_errors_of_the_validation():
    def errors(page, start):
        row = re.search(rf"(?m)^\| {start} \|.*", (ROOT / page).read_text())[0]
        return set(re.findall(r"\d[\d.,]*", row))

    for name in ("Denmark and Lund", "Lund alone", "Thailand"):
        assert errors("README.md", name) <= errors("docs/validation.md", name)


def test_every_setting_and_flag_is_described():
    settings, outputs = (
        (ROOT / "docs" / name).read_text() for name in ("settings.md", "outputs.md")
    )
    keys = [key.split(".")[1] for key in setting_keys() if key.count(".") == 1]
    assert [key for key in keys if f"`{key}`" not in settings] == []
    assert [f for f in Quality if f"| {f.value} | `{f.name.lower()}` |" not in outputs] == []


def test_every_product_and_finding_is_described():
    outputs, findings = ((ROOT / "docs" / n).read_text() for n in ("outputs.md", "findings.md"))
    rows = re.findall(r"(?m)^\| `(.+?)` \| (.+) \|$", outputs.partition("\n## ")[0])
    assert rows[: len(PRODUCTS)] == [(product.pattern, product.description) for product in PRODUCTS]
    assert re.findall(r"(?m)^\| `(.+?)` \|", findings) == sorted(Code)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_the_modules_and_tests_that_are_named_exist(page):
    paths = re.findall(
        r"(?<![\w/])(?!output/tilt|tilt/formula)(?:\w+/)+\w+\.py\b", page.read_text()
    )
    roots = ROOT, ROOT / "pipeline" / "heliomap"
    assert [path for path in paths if not any((root / path).exists() for root in roots)] == []
