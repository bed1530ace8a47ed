"""A fixed code is offered only where it has something over the defaults."""

from fectunnel.channels import parse_loss
from fectunnel.codes.parameters import Code
from fectunnel.lab.planning import display
from fectunnel.lab.planning.advice import advise
from fectunnel.lab.planning.search import Choice, Plan
from fectunnel.lab.planning.shortlist import Workload
from fectunnel.lab.planning.trials import try_code
from fectunnel.lab.trials import Link


def offered(spec, round_trip, code):
    """Return the trials of the defaults and of `code`, and the plan as text and as JSON."""
    work = Workload(parse_loss(spec), 0.1, 100, 172, 1500)
    row = try_code(work, code, seconds=0)
    plan = Plan(work, None, [row], Choice(work.deadline, row))
    verdict = advise(plan, Link(work.model, round_trip), most=1500)
    (fixed,) = (each for each in verdict.tried if each.settings.code)
    return verdict.tried[0], fixed, display.as_text(plan, verdict), display.as_dict(plan, verdict)


def test_the_defaults_alone_are_advised_where_they_do_better():
    defaults, fixed, text, answer = offered("ge:alpha=0.02,beta=0.3,eps=0", 0.02, Code(8, 3, 1))
    assert defaults.residual_loss < fixed.residual_loss < fixed.bare_loss
    assert "--code" not in text.partition("Use the defaults.\n")[2] != ""
    assert answer["advice"]["fixed_command"] == answer["advice"]["command"]


def test_a_code_that_loses_clearly_less_is_offered_too():
    defaults, fixed, text, answer = offered("iid:25%", 0.3, Code(8, 6, 6))
    assert fixed.residual_loss < defaults.interval[0]
    assert text.endswith("--code 8,6,6")
    assert answer["advice"]["fixed_command"].endswith("--code 8,6,6")
