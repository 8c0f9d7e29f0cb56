"""The exact posterior: from the chains' coordinates to sources, their predictions and their density."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import jax
import numpy as np

from ..base.errors import JaxstochError
from ..base.status import Status
from ..boundary.devices import in_threads
from ..boundary.pinning import pinned
from ..boundary.reporting import unreported
from ..boundary.spread import scan_models
from ..inflation.reheating import Reheating, unplaced
from ..inflation.sources import Source, quiet_source, source_of
from ..numerics.precision import Precision
from ..tuning.slopes import placed_background
from .height import Strength, log_place, strength_for
from .likelihood import Likelihood, Solved
from .predictions import Predictor
from .priors import Prior

F_NL, BINARIES = "f_nl", "binaries"  # parameters of the fit, and not of the source
OF_THE_PEAK = "share", "slope", "place"  # what is kept of each point with a strength: its `Strength` and `log_place`


class Features(NamedTuple):
    """What the surrogate emulates, with a row for each point.

    Attributes:
        spectrum: The `residuals` of the `Likelihood`, and last the logarithm of the height's Jacobian.
        pulls, excesses: As the `Likelihood` gives them.
    """

    spectrum: Any
    pulls: Any
    excesses: Any

    def at(self, rows: np.ndarray) -> "Features":
        """Those of some points."""
        return Features(*(x[rows] for x in self))


@dataclass(frozen=True)
class _Template:
    """The predictions of a template's parameters. Equal ones share their compiled code."""

    function: Callable[..., Any]
    fixed: dict[str, Any]
    predictor: Predictor
    precision: Precision

    def __call__(self, free: dict[str, Any]) -> dict[str, Any]:
        values = self.fixed | free
        with unreported():
            return self.predictor(quiet_source(self.function(**own(values)), self.precision), values[F_NL])


def own(values: dict[str, Any]) -> dict[str, Any]:
    """Those of the parameters that belong to the source."""
    return {name: x for name, x in values.items() if name not in (F_NL, BINARIES)}


@dataclass(frozen=True, eq=False)
class Posterior:
    """What to sample. A point has a standard normal coordinate for each prior; that of `strength` sets the height.

    Attributes:
        build: Gives a model or a spectrum for the source's parameters.
        is_model: Whether it gives a model.
        priors: Of the free parameters, with `BINARIES` last if it is among them.
        fixed: The values of the others, with `F_NL` and `BINARIES` if they are not free.
        strength, heights: The parameter that the height stands in for, or None; and the range of the height.
    """

    build: Callable[..., Any]
    is_model: bool
    priors: dict[str, Prior]
    fixed: dict[str, Any]
    strength: str | None
    heights: Prior
    predictor: Predictor
    likelihood: Likelihood
    reheating: Reheating | None
    precision: Precision

    @property
    def costly(self) -> bool:
        """Whether a point takes tenths of a second, rather than milliseconds."""
        return self.is_model or self.fixed.get(F_NL) != 0

    @property
    def inputs(self) -> int:
        """How many of the coordinates the predictions depend on."""
        return len(self.priors) - (BINARIES in self.priors)

    def values(self, x: np.ndarray, solved: Solved | None = None) -> Solved:
        """The free parameters at these points. The strength is among them if they are solved."""
        values = {name: prior.value(column) for (name, prior), column in zip(self.priors.items(), x.T, strict=True)}
        if self.strength is not None and solved is not None:
            values[self.strength] = self.priors[self.strength].quantile(solved["share"])
        return values

    def height(self, x: np.ndarray) -> np.ndarray:
        """The height of the peak at these points."""
        return self.heights.value(x[..., list(self.priors).index(str(self.strength))])

    def solve(self, x: np.ndarray, guesses: Sequence[Strength | None]) -> Solved:
        """The predictions and the exact ln L at these points. Those of one that fails are NaN, with its `status`."""
        values = self.values(x)
        binaries = values.pop(BINARIES, np.full(len(x), self.fixed.get(BINARIES)))
        if self.is_model:
            rows = in_threads(lambda i: self._model(x[i], guesses[i]), range(len(x)))
            solved = {name: np.array([row.get(name, blank) for row in rows]) for name, blank in self._blank.items()}
        else:
            solved = scan_models(self._template, values)
        solved = {name: np.asarray(column, float) for name, column in solved.items()}
        with np.errstate(all="ignore"):
            solved |= self.likelihood.terms(solved, binaries)
            lost = ~np.isfinite(np.hstack(self.features(solved))).all(1) & (solved["status"] == 0)
        return solved | {"status": np.where(lost, Status.NOT_FINITE, solved["status"])}

    def features(self, solved: Solved) -> Features:
        """Those of these points."""
        data = self.likelihood
        return Features(
            np.column_stack([data.residuals(solved), _jacobian(solved)]), data.pulls(solved), data.excesses(solved)
        )

    def log_density(self, x: np.ndarray, solved: Solved) -> np.ndarray:
        """ln of the exact posterior in the chains' coordinates, up to a constant."""
        allowed = (solved["status"] == 0) & (self.likelihood.excesses(solved) <= 0).all(1)
        return np.where(allowed, log_likelihood(solved) + _jacobian(solved) - (x**2).sum(1) / 2, -np.inf)

    @cached_property
    def _template(self) -> Callable[[Any], Any]:
        free = {name: np.float64(0) for name in self.priors if name != BINARIES}
        return pinned(_Template(self.build, self.fixed, self.predictor, self.precision), free)

    @cached_property
    def _blank(self) -> dict[str, Any]:
        """The predictions of a model that fails."""
        names = [*self.predictor.names(self.fixed.get(F_NL) == 0), *OF_THE_PEAK * (self.strength is not None)]
        return {name: np.full(len(self.predictor.frequency) if name == "omega" else (), math.nan) for name in names}

    def _source(self, values: dict[str, Any]) -> Source | Status:
        model = self.build(**own(values))
        bg = placed_background(model if self.reheating is None else unplaced(model), self.reheating, self.precision)
        if bg.status:
            return Status(int(bg.status))
        source = source_of(bg)
        return Status(int(source.samples.status)) or source

    def _model(self, x: np.ndarray, guess: Strength | None) -> dict[str, Any]:
        values, coordinates = self.fixed | self.values(x), {}
        with unreported():
            if (name := self.strength) is None:
                source = self._source(values)
            else:
                quantile, wanted = self.priors[name].quantile, math.log(self.height(x))
                found = strength_for(wanted, lambda share: self._source(values | {name: quantile(share)}), guess)
                if isinstance(found, Status):
                    return {"status": found}
                source, coordinates = found[1], found[0]._asdict() | {"place": log_place(found[1])}
            if isinstance(source, Status):
                return {"status": source}
            try:
                return jax.device_get(self.predictor(source, values[F_NL])) | coordinates
            except JaxstochError as error:  # a model without a peak has no f_NL of its own
                if error.status is None:
                    raise
                return {"status": error.status}


def log_likelihood(solved: Solved) -> np.ndarray:
    """The sum of the exact terms."""
    terms = (x for name, x in solved.items() if name.startswith("log_likelihood_"))
    return sum(terms, np.zeros(len(solved["status"])))


def _jacobian(solved: Solved) -> np.ndarray:
    """ln of the prior's density in ln(height)."""
    return np.log(np.abs(solved["slope"])) if "slope" in solved else np.zeros(len(solved["status"]))
