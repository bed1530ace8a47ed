import pytest

from fectunnel.channels import (
    Fritchman,
    GilbertElliott,
    Independent,
    NetemGilbertElliott,
    WorstCase,
    parse_loss,
)


@pytest.mark.parametrize(
    ("spec", "model"),
    [
        ("iid:5%", Independent(0.05)),
        ("iid:0.123456789", Independent(0.123456789)),
        ("iid:1e-300", Independent(1e-300)),
        ("ge:alpha=1e-4,beta=0.6,eps=0.005", GilbertElliott(1e-4, 0.6, 0.005)),
        ("GE:eps=0, beta=60%, alpha=1%", GilbertElliott(0.01, 0.6, 0)),
        ("fritchman:alpha=3e-5,beta=0.6,eps=0.005,m=3", Fritchman(3e-5, 0.6, 0.005, 3)),
        ("none", Independent(0)),
        ("none,tick=1s", Independent(0, tick=1)),
        ("iid:5%, tick=10ms", Independent(0.05, tick=0.01)),
        ("ge:tick=33.33333ms,alpha=1,beta=1,eps=0", GilbertElliott(1, 1, 0, tick=0.03333333)),
        ("gemodel:7%", NetemGilbertElliott(0.07, 0.93, 1, 0)),
        ("gemodel:1% 20% 70% 0.1%", NetemGilbertElliott(0.01, 0.2, 0.7, 0.001)),
        ("gemodel:1%,20%,70%,0,tick=1ms", NetemGilbertElliott(0.01, 0.2, 0.7, 0, tick=0.001)),
        ("gemodel:1-k=1e-9%,p=1%", NetemGilbertElliott(0.01, 0.99, 1, 1e-11)),
        ("worst:W=8,B=6,N=2", WorstCase(8, 6, 2)),
        ("worst:w=8,b=6,n=2,shape=mixed", WorstCase(8, 6, 2, "mixed")),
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
        ("none:5%", "takes no parameters"),
        ("iid:5%,tick=10", "needs a unit"),
        ("iid:5%,tick=0ms", "tick must be at least 1us"),
        ("iid:5%,tick=1s,tick=2s", "tick is given twice"),
        ("gemodel:", "missing p"),
        ("gemodel:0.5", "needs a % sign: netem reads it as 0.5%, but the other models as 50%"),
        ("gemodel:200%", "p must be from 0 to 1"),
        ("gemodel:1%,1%,1%,1%,1%", "at most four"),
        ("worst:W=6,B=6,N=2", "W > B >= N >= 1 must hold"),
        ("worst:W=1e9,B=6,N=2", "W must be at most"),
        ("worst:W=8,B=6,N=2,shape=x", "bursts, scattered, mixed"),
        ("trace:", "needs the name of a file"),
    ],
)
def test_bad_specs_are_explained(spec, complaint):
    with pytest.raises(ValueError, match=complaint):
        parse_loss(spec)
