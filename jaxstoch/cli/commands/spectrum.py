"""`jaxstoch spectrum`: the background, the power spectrum and the CMB."""

import argparse

from ..arguments import model_from
from ..report import Report
from ..sections.model import background_section, spectrum_section
from ..sections.observables import cmb_section


def spectrum(arguments: argparse.Namespace, report: Report) -> None:
    """Solve a model and its modes, without its black holes."""
    model = model_from(arguments)
    bg = background_section(report, arguments, model)
    spectrum_section(report, bg, arguments.sigma)
    cmb_section(report, model, bg, normalised=arguments.cmb_a_s is not None)
