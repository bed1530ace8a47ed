import pytest

from fectunnel.channels import Fritchman, GilbertElliott, Independent, parse_loss


@pytest.mark.parametrize(
    ("spec", "model"),
    [
        ("iid:5%", Independent(0.05)),
        ("iid:0.123456789", Independent(0.123456789)),
        ("iid:1e-300", Independent(1e-300)),
        ("ge:alpha=1e-4,beta=0.6,eps=0.005", GilbertElliott(1e-4, 0.6, 0.005)),
        ("GE:eps=0, beta=60%, alpha=1%", GilbertElliott(0.01, 0.6, 0)),
        ("fritchman:alpha=3e-5,beta=0.6,eps=0.005,m=3", Fritchman(3e-5, 0.6, 0.005, 3)),
    ],
)
def test_specs_parse_and_print_back(spec, model):
    assert parse_loss(spec) == model
    assert parse_loss(str(model)) == model


@pytest.mark.parametrize(
    ("spec", "complaint"),
    [
        ("5%", "unknown loss model '5%'.*iid:5%.*ge:.*fritchman:"),
        ("iid", "not a share.*iid:5%"),
        ("iid:5", "from 0 to 1.*not 5"),
        ("ge:0.1", "'0.1' is not name=value"),
        ("ge:alpha=0.1", "missing beta, eps"),
        ("ge:alpha=0.1,m=2", "unknown parameter 'm'.*alpha, beta, eps"),
        ("ge:alpha=0.1,alpha=0.2", "alpha is given twice"),
        ("ge:alpha=x,beta=1,eps=0", "alpha must be a number.*'x'"),
        ("ge:alpha=0.1,beta=2,eps=0", "beta must be from 0 to 1"),
        ("ge:alpha=0.1,beta=0,eps=0", "beta must be above 0"),
        ("fritchman:alpha=0.1,beta=1,eps=0,m=0", "m must be from 1 to 1000"),
        ("fritchman:alpha=0.1,beta=1,eps=0,m=2.5", "whole number"),
    ],
)
def test_bad_specs_are_explained(spec, complaint):
    with pytest.raises(ValueError, match=complaint):
        parse_loss(spec)
