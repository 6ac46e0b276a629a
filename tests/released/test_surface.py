"""Everything that a file in surfaces/ lists was released, and must keep working."""

import json

import pytest
from released import surface

from sbart_jax.support.estimators import ESTIMATORS


@pytest.fixture(params=["acf2eff", "7608071", "cb1466f"])
def released(request):
    return json.loads((surface.PINNED / f"{request.param}.json").read_text())


@pytest.fixture(scope="module")
def columns():
    return surface.columns()


def test_every_name_takes_the_arguments_that_it_took(released):
    now = surface.names()
    assert sorted(released["names"].keys() - now.keys()) == []
    for name, before in released["names"].items():
        known = {argument.rstrip("="): argument for argument in now[name]}
        for argument in before:
            assert known[argument.rstrip("=")].startswith(argument), name
        positional = [a.rstrip("=") for a in before if a[0] != "*"]
        assert list(known)[: len(positional)] == positional, name
        added = known.keys() - {argument.rstrip("=") for argument in before}
        assert all(known[argument].endswith("=") for argument in added), name


def test_every_flag_remains(released):
    now = surface.flags()
    assert "--parallax" in released["flags"]["run"]
    for command, before in released["flags"].items():
        assert set(before) <= set(now[command])


def test_every_column_remains_in_its_order(released, columns):
    for file, before in released["columns"].items():
        assert [name for name in columns[file] if name in before] == before
    assert {"r_hat", "ess", "divergences", "surrogate_error"} <= {*ESTIMATORS["nuts"].columns}
    assert {"pareto_k", "surrogate_error"} <= {*ESTIMATORS["vi"].columns}


def test_a_template_finds_its_members(clean):
    (template,) = clean.templates.values()
    last = template.members[-1]
    assert template.member(last.bjd, last.checksum) is last
    assert template.member(last.bjd, last.checksum + 1) is None


def test_a_likelihood_counts_and_finds_its_fields_like_a_tuple(likelihoods):
    likelihood = likelihoods[0]._replace(orders=None, step=1.0, start=2.0, half_window=2.0)
    assert (likelihood.count(2.0), likelihood.index(2.0), likelihood.index(2.0, 3)) == (2, 2, 3)
