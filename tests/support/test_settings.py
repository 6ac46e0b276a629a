import pytest
from helpers import as_people_save

from sbart_jax import InputError, Settings
from sbart_jax.support.settings import resolve_settings


def test_toml_however_saved_and_keywords_win(tmp_path):
    text = '# étoile\nmethod = "vi"\noutlier-sigma = 7\nwindow = 50\nera_dates = [2020-12-18]\n'
    expected = Settings(method="vi", outlier_sigma=7.0, window=80.0, era_dates=["2020-12-18"])
    for saved in as_people_save(text):
        (tmp_path / "a.toml").write_bytes(saved)
        assert resolve_settings(tmp_path / "a.toml", {"window": 80}) == expected


@pytest.mark.parametrize(
    ("values", "words"),
    [
        ({"paralax": 5}, "did you mean parallax"),
        ({"method": "nut"}, "did you mean nuts"),
        ({"max_masked_fraction": 75}, "must lie in 0 to 1"),
        ({"window": float("nan")}, "must lie in"),
        ({"chains": 2.5}, "type int"),
        ({"window": True}, "type float"),
        ({"jitter": "no"}, "type bool"),
        ({"jitter": True, "method": "classical"}, "not classical"),
    ],
)
def test_wrong_settings_are_named(values, words):
    with pytest.raises(InputError, match=words):
        resolve_settings(None, values)


@pytest.mark.parametrize("text", ["windw = 3", "window = ", "window = -1"])
def test_an_error_in_a_file_names_the_file(tmp_path, text):
    (tmp_path / "a.toml").write_text(text)
    with pytest.raises(InputError, match=r"a\.toml: "):
        resolve_settings(tmp_path / "a.toml", {})
