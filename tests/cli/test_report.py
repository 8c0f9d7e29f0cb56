"""The order of a report's text, and its section in another thread."""

import argparse
import threading

import pytest

from jaxstoch.base.errors import JaxstochError
from jaxstoch.cli.report import Report


@pytest.fixture
def report():
    return Report(argparse.Namespace(command="run", json=False), [])


def test_the_other_threads_text_leads_the_results_even_if_it_ends_last(report, capsys):
    body_done = threading.Event()

    def section(branch, value):
        assert body_done.wait(60)
        branch.say("thread")
        branch.add(value=value)
        return value

    report.say("detail")
    with report.in_other_thread(section, 3) as future:
        with report.results():
            report.say("result")
        with report.only_if(False):
            report.say("hidden")
        body_done.set()
    with report.lead():
        report.labelled("Answer", "one", "two")
    report.finish()
    assert future.result() == report.summary["value"] == 3
    assert capsys.readouterr().out == "Answer      one\n            two\n\nthread\nresult\n\ndetail\n"


def test_of_two_failures_the_other_threads_is_told(report):
    def section(branch):
        raise JaxstochError("in the thread")

    with pytest.raises(JaxstochError, match="in the thread"), report.in_other_thread(section):
        raise JaxstochError("in the body")
