import pytest

from heliomap.config.settings import load_settings
from heliomap.errors import InputError
from heliomap.files import expand_patterns

SCENES = '[scenes]\nfiles = "scenes/*.tif"\nquantity = "counts"\n'


def load(folder, text, encoding="utf-8"):
    folder.mkdir(exist_ok=True)
    (folder / "s.toml").write_text(text, encoding=encoding)
    return load_settings(folder / "s.toml")


def test_paths_are_relative_to_the_file_whatever_its_folder_is_called(tmp_path):
    folder = tmp_path / "maps [2024]"
    settings = load(folder, SCENES)
    (folder / "scenes").mkdir()
    (folder / "scenes" / "a.tif").touch()
    assert expand_patterns(settings.scenes.files) == [str(folder / "scenes" / "a.tif")]
    assert settings.output.directory == folder / "output"


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1254"])
def test_encodings(tmp_path, encoding):
    assert (
        load(tmp_path, '[output]\ntitle = "Güneş ışınımı"\n', encoding).output.title
        == "Güneş ışınımı"
    )


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (SCENES + "varible = 'x'", "unknown key scenes.varible. Did you mean variable?"),
        (SCENES + "estimator = 'best'", "It belongs under [method]"),
        ("[sceens]", "Did you mean scenes?"),
        ("[scenes]\nfiles = 'a'", "scenes.quantity is missing"),
        ("[method]\nestimator = 'lineer'", "'linear', 'weighted'"),
        ("[region]\nbounds = [45, 35, 25, 42]", "west < east"),
        ("[region]\nbounds = [25, 35, 45]", "too few values"),
        ("[region]\nresolution = 0,05", "decimals with a point"),
        ("[region]\nresolution = nan", "region.resolution"),
        ("[region]\nmask = true", "needs boundaries"),
        ('[output]\ndirectory = "C:\\temp\\new"', "single quotes"),
        ("[compute]\nworkers = true", "compute.workers"),
        ("[output]\ndirectory = '~maps'", "output.directory = '~maps': its home folder"),
        ("[stations]\nobservations = '~tables/*.csv'", "Write ~/"),
    ],
)
def test_a_mistake_is_named_with_its_remedy(tmp_path, text, words):
    with pytest.raises(InputError, match=r"s\.toml") as refusal:
        load(tmp_path, text)
    assert words in str(refusal.value)


def test_text_copied_from_a_web_page(tmp_path):
    settings = load(tmp_path, '```toml\n[output]\ntitle\u00a0= "10\u00a0km"\n```\n')
    assert settings.output.title == "10\u00a0km"


@pytest.mark.parametrize(
    ("text", "remedy"),
    [
        ('[output]\nfinal_until = "December"', '"2023-12"'),
        ("[output]\nfinal_until = 2023-12-15", '"2023-12"'),
        ('[output]\naccept_warnings = "scene.frozn"', "did you mean scene.frozen?"),
        ('[output]\naccept_warnings = "scene.frozen:April"', "scene.frozen:2023-12"),
        ("[[scenes.periods]]\nstart = 2024", "2024-05-01"),
        ("[[scenes.periods]]\nstart = 2024-05-01\ngian = 2", "Did you mean gain?"),
        (2 * "[[scenes.periods]]\nstart = 2024-05-01\n", "make them one"),
    ],
)
def test_the_settings_of_the_record_say_how_to_write_them(tmp_path, text, remedy):
    (path := tmp_path / "s.toml").write_text(f'[scenes]\nfiles = "a"\nquantity = "counts"\n{text}')
    with pytest.raises(InputError) as refusal:
        load_settings(path)
    assert remedy in str(refusal.value)
