"""From the keywords that users give to a `Criterion`, in one place."""

import importlib
import inspect
from collections.abc import Callable, Mapping
from typing import Any, TypedDict, TypeVar

from jax import Array
from jax.typing import ArrayLike, DTypeLike

from ..base.choices import CRITERIA
from ..base.errors import JaxstochError
from ..boundary.arguments import require_choice
from ..stochastic.steps import process_options
from .criterion import Criterion
from .maps.protocol import MapLike
from .moments import Transfer
from .profiles.result import SampledMassFunction

F = TypeVar("F", bound=Callable[..., Any])


class CriterionOptions(TypedDict, total=False):
    """The keywords of all criteria, which `mass_function` describes. None stands for the criterion's default."""

    eps2: ArrayLike | None
    threshold: ArrayLike | None
    g: ArrayLike | None
    f_nl: ArrayLike | None
    curvature_map: MapLike | None
    K: ArrayLike | None
    gamma: ArrayLike | None
    transfer: Transfer | None
    per_nu: bool | None
    prefactor: bool | None
    n_ini: ArrayLike | None
    n_c: ArrayLike | None
    steps: int | None
    sigma: ArrayLike | None
    matching: str | None
    kicks: str | None
    method: str | None
    key: Array | None
    runs: int | None
    rtol: float | None
    radii: int | None
    biased: bool | None
    dtype: DTypeLike | None
    chunk: int | None
    resume: SampledMassFunction | None
    progress: Callable[[SampledMassFunction], None] | None
    tail: str | None


def takes_criterion_options(function: F) -> F:
    """Spell out a function's `**options` in its signature, for `help` and so that a mistyped one is caught."""
    signature = inspect.signature(function)
    *own, _ = signature.parameters.values()
    options = [
        inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=kind)
        for name, kind in CriterionOptions.__annotations__.items()
        if name not in signature.parameters
    ]
    function.__signature__ = signature.replace(parameters=own + options)  # type: ignore[attr-defined]
    return function


def as_criterion(criterion: str | Criterion, options: Mapping[str, Any]) -> Criterion:
    """Check a criterion, or its name and its options."""
    given = {name: value for name, value in options.items() if value is not None}
    if isinstance(criterion, Criterion):
        if given:
            raise JaxstochError(f"A Criterion holds its own settings, so {', '.join(given)} would have no effect.")
        return criterion
    if not isinstance(criterion, str):
        raise JaxstochError(
            f"criterion must be one of {', '.join(CRITERIA)}, or an instance of a subclass of jaxstoch.Criterion; "
            f"got {criterion!r:.80}."
        )
    for name in given:
        require_choice(f"keyword for the criterion {criterion!r}:", name, keywords_of(criterion))
    return _maker(criterion)(**given)


def criterion_like(name: str, options: Mapping[str, Any]) -> Any:
    """The named criterion, with those of the options that it has."""
    return as_criterion(name, {keyword: options.get(keyword) for keyword in keywords_of(name)})


def keywords_of(name: str) -> list[str]:
    """The keywords that a named criterion takes: those of the function that makes it."""
    keywords = list(inspect.signature(_maker(name)).parameters)
    if "process_keywords" in keywords:
        keywords += inspect.signature(process_options).parameters
    return [keyword for keyword in dict.fromkeys(keywords) if keyword not in ("process_keywords", "unknown")]


def _maker(name: str) -> Callable[..., Criterion]:
    """The function that checks the named criterion's options and makes it."""
    require_choice("criterion", name, CRITERIA)
    module, _, function = CRITERIA[name].rpartition(".")
    return getattr(importlib.import_module(f".{module}", __package__), function)
