import pytest
from helpers import as_people_save

from sbart_jax import InputError, Settings
from sbart_jax.cli.arguments import parse
from sbart_jax.support.angles import degrees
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
        ({"max_masked_fraction": 75}, "must be from 0 to 1, not 75"),
        ({"window": float("nan")}, r"\(--window\) must be from"),
        ({"chains": 2.5}, "a whole number"),
        ({"window": True}, "a number"),
        ({"jitter": "no"}, "true or false"),
        ({"jitter": True, "method": "classical"}, "do not work with --method classical"),
        ({"ra": "25:00:00", "dec": 0}, "ra must be in degrees"),
        ({"ra": 10, "dec": "12:61:00"}, "dec must be in degrees"),
        ({"ra": float("nan"), "dec": 0}, "ra must be in degrees"),
        ({"ra": 10}, "together"),
        ({"epoch": 2016}, "Add --ra and --dec"),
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


@pytest.mark.parametrize(
    ("ra", "dec"),
    [(187.5, -0.5), ("187.5", "-.5"), ("12:30:00", "-00:30:00"), ("12h30m00s", "-0d30m"),
     ("12 30", "\u22120°30'00\""), ("187d30m", "-0 30 00.0")],
)  # fmt: skip
def test_a_position_however_written(ra, dec):
    settings = Settings(ra=ra, dec=dec)
    assert (degrees(settings.ra, hours=True), degrees(settings.dec)) == (187.5, -0.5)


def test_negative_values_are_no_flags():
    words = ["run", "x", "--out", "y", "--dec", "-12:30:00", "--pm-ra", "-8e2", "--ra", "1:00:00"]
    arguments = parse(words)
    assert (arguments.dec, arguments.pm_ra, arguments.paths) == ("-12:30:00", -800, ["x"])
