"""A potential typed as text. The text is parsed against lists of what is allowed, and is never evaluated."""

import dataclasses
import difflib
from collections.abc import Mapping
from typing import Any

from jax import Array

from ...base.errors import JaxstochError
from ...boundary.arguments import checked_keywords
from ..base import is_one_number, number_fields
from ..potential import Potential
from .parser import parse
from .steps import evaluate, steps_of
from .words import CONSTANTS, from_mathematica, function_named, spellings

MAX_LENGTH = 4000  # characters


@dataclasses.dataclass(frozen=True)
class Formula:
    """A function f(phi, params) given as text. Formulas of equal text are equal, and share a compilation.

    Attributes:
        text: Numbers, `phi`, `pi`, parameters, + - * / ^, brackets and functions; or the same as
            Mathematica, C, Fortran or NumPy write it. docs/formats.md has the rules.
        names: The names that it uses, `phi` included, in order of appearance.
    """

    text: str
    names: tuple[str, ...] = dataclasses.field(init=False, compare=False, repr=False)
    _program: tuple = dataclasses.field(init=False, compare=False, repr=False)

    def __post_init__(self) -> None:
        """Check the text, and parse it once."""
        if not isinstance(self.text, str):
            raise JaxstochError("A formula must be text. For a Python function use Potential(V, ...).")
        if len(self.text) > MAX_LENGTH:
            raise JaxstochError(
                f"The formula has {len(self.text):,} characters; the limit is {MAX_LENGTH:,}. "
                "Use a table, or a Python function with Potential(V, ...)."
            )
        if not self.text.strip():
            raise JaxstochError('The formula is empty. Give one such as "m^2*phi^2/2".')
        root, names = parse(self.text)
        object.__setattr__(self, "_program", steps_of(root))
        object.__setattr__(self, "names", names)

    def __call__(self, phi: Any, params: Mapping[str, Any] | None = None) -> Array:
        """The formula's value at φ, with these parameters."""
        given = {**(params or {}), "phi": phi}
        keys = self.require_names(given)
        return evaluate(self._program, CONSTANTS | {name: given[key] for name, key in keys.items()})

    def require_names(self, given: Mapping[str, Any]) -> dict[str, str]:
        """For each name that is not a constant, "phi" or its key in `given`. Refuses a name without a value."""
        keys = {name: key for name in self.names for key in spellings(name) if key == "phi" or key in given}
        constants = set(CONSTANTS)
        if not from_mathematica(self.text):
            constants.remove("E")  # it is more likely a parameter that was forgotten than Euler's number
        unknown = [spellings(name)[0] for name in self.names if name not in keys and name not in constants]
        if unknown:
            unused = [key for key in ("phi", *given) if key not in keys.values()]
            raise JaxstochError(
                f"Unknown name {', '.join(map(repr, unknown))} in the formula. The field is phi; give any other "
                f"name a value with --set {unknown[0]}=VALUE, or in params.{_hint(unknown[0], unused)}"
            )
        return keys


def _hint(name: str, unused: list[str]) -> str:
    """A sentence on what an unknown name may have meant: a function, or a parameter that is unused. Or ""."""
    if name in ("e", "E"):
        return " For the function, write exp(...)."
    if function_named(name):
        return f" For the function, write {name}(...)."
    close = [key for key in unused if key.lower() == name.lower()] or difflib.get_close_matches(name, unused)
    return f" Did you mean {close[0]!r}?" if close else ""


@checked_keywords
def from_formula(
    formula: str,
    params: Mapping[str, float],
    phi_start: Any,
    *,
    kinetic: str | None = None,
    n_cmb: Any = None,
    phi_pivot: Any = None,
    phi_end: Any = None,
    velocity: Any = None,
    a_s: Any = None,
    notes: tuple[str, ...] = (),
) -> Potential:
    """Build a model from an inflaton potential that is typed as text, in reduced Planck units.

    Args:
        formula: V(φ), with the field called `phi`. Mathematica, C, Fortran and NumPy spellings are read too.
        params: The value of every other name in `formula` and `kinetic`, one number each.
        phi_start: The field value at which to start, some e-folds before the pivot scale exits the horizon.
        kinetic: K(φ) in the kinetic term −K(φ) (∂φ)²/2. By default the field is canonical.
        n_cmb: The e-folds from the pivot's horizon exit to the end of inflation; 55 unless `phi_pivot` is given.
        phi_pivot: The field value at the pivot's horizon exit, in place of `n_cmb`.
        phi_end: The field value at which to stop, if ε₁ has not reached 1 by then.
        velocity: dφ/dN at the start. By default the field starts on the attractor.
        a_s: If given, V is rescaled so that H²/(8π²ε₁) has this value at the pivot.
        notes: Sentences about how the model was built, to be shown with its results.

    Returns:
        The `Potential`. Its start, pivot and amplitude are checked when it is solved, by `background`.

    Raises:
        JaxstochError: If a formula cannot be parsed or has a name without a value; if V does not depend on `phi`;
            if a parameter is unused, has a reserved name or is not one real number; or if a keyword is unknown.

    Example:
        >>> model = js.from_formula("m^2*phi^2/2", {"m": 6e-6}, phi_start=17.0, n_cmb=55.0)
        >>> print(f"{js.background(model).n_s:.4f}")
        0.9636
    """
    potential = Formula(formula)
    kinetic_term = None if kinetic is None else Formula(kinetic)
    if not isinstance(params, Mapping):
        raise JaxstochError('params must be a dict of names and numbers, such as {"m": 6e-6}.')
    used = list(potential.require_names(params).values())
    if kinetic_term:
        used += kinetic_term.require_names(params).values()
    if "phi" not in potential.names:
        raise JaxstochError("The formula does not depend on the field. Call the field phi.")
    for name, value in params.items():
        if name in ("phi", "pi", "params", "notes", *number_fields(Potential)):
            raise JaxstochError(f"{name!r} has a meaning of its own and cannot be a parameter. Rename it.")
        if name not in used:
            raise JaxstochError(
                f"The parameter {name!r} is not used by the formula, which is likely a typo. Correct or "
                f"remove it; the formula's names are {', '.join(dict.fromkeys(used))}."
            )
        if not is_one_number(value):
            raise JaxstochError(f"The parameter {name!r} must be one real number; got {value!r}.")
    return Potential(
        potential,
        dict(params),
        phi_start,
        n_cmb=n_cmb,
        phi_pivot=phi_pivot,
        phi_end=phi_end,
        velocity=velocity,
        a_s=a_s,
        kinetic=kinetic_term,
        notes=notes,
    )
