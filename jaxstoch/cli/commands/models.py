"""`jaxstoch models`: the catalogue."""

import argparse

from ...models.catalogue import CATALOGUE
from ..report import Report


def models(arguments: argparse.Namespace, report: Report) -> None:
    """`jaxstoch models`."""
    listed = {}
    for name, entry in CATALOGUE.items():
        parameters = entry.build().parameters()
        listed[name] = {"description": entry.description, "source": entry.source, "parameters": parameters}
        report.say(
            name,
            f"    {entry.summary}",
            f"    {entry.source}",
            "    " + " ".join(f"{key}={x!r}" for key, x in parameters.items()),
        )
    report.add(models=listed)
