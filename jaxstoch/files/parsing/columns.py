"""Which column holds which quantity: by its usual names, or as the user says."""

import numbers
import re
from collections.abc import Mapping, Sequence

from ...base.errors import JaxstochError

Columns = Mapping[str, str | int] | Sequence[str] | str | None

# In lower case, without spaces, underscores or units.
NAMES = {
    "phi": "phi field fieldvalue fieldvalues inflaton varphi φ ϕ",
    "V": "v potential pot vphi potentialvalues",
    "dV": "dv dvdphi dv/dphi v' vprime potentialderivative",
    "N": "n ne efold efolds nefolds efolding efoldings lna",
    "N_left": "nleft",
    "eps1": "eps1 epsilon1 epsh epsilonh eps1h ε1 ε₁ ϵ1 εh eps epsilon ε ϵ",
    "dphidN": "dphidn dphi/dn phi' phiprime dφ/dn",
    "phidot": "phidot dotphi dphidt dphi/dt",
    "H": "h hubble hubblerate hubbleparameter",
}
_ROLES = {name: role for role, names in NAMES.items() for name in names.split()}
_VAGUE = ("eps", "epsilon", "ε", "ϵ")  # these yield to a name that says which ε it is
_UNIT = re.compile(r"\[.*\]|\(.*\)|/m_?\{?p.*|^\d+[:.]")
_REMEDY = 'Name them in order, as in --columns phi,V or --columns N,eps1 (columns="phi,V" in Python).'


def _key(name: str) -> str:
    return re.sub(r"[\s_$\\{}-]", "", _UNIT.sub("", name.lower().replace("′", "'")))


def role_of(name: str) -> str | None:
    """The quantity that a column or a file of this name usually holds."""
    return _ROLES.get(_key(name))


def find_columns(headers: list[list[str]], width: int, columns: Columns, source: str) -> dict[str, int]:
    """The index of each quantity of one model: phi and V, or else N and what gives ε₁; then the extras."""
    names = max(headers, key=lambda names: sum(role_of(name) is not None for name in names), default=[])
    given = parse_columns(columns)
    if isinstance(given, Mapping):
        chosen = {_known(role): column_index(where, headers, width, source) for role, where in given.items()}
        if len(set(chosen.values())) < len(given):
            raise JaxstochError("columns names one column or quantity twice. Give each its own.", settings=("columns",))
        rest = ["" if i in chosen.values() or role_of(n) in chosen else n for i, n in enumerate(names)]
        found = _by_name(rest, source) | chosen
    elif len(given) > width:
        raise JaxstochError(
            f"columns has {len(given)} names, but {source} has {width}. Give one for each.", settings=("columns",)
        )
    else:
        found = chosen = _by_name(given, "columns")
    timed = "N" in found or "N_left" in found
    flow = timed and ("eps1" in found or "dphidN" in found or found.keys() >= {"phidot", "H"})
    potential = found.keys() >= {"phi", "V"}
    if potential and (not flow or ("V" in chosen and not chosen.keys() & {"N", "N_left"})):
        found = {role: index for role, index in found.items() if role in ("phi", "V", "dV")}
    elif flow:
        found = {role: index for role, index in found.items() if role not in ("phi", "V", "dV")}
    elif not names and not given:
        raise JaxstochError(
            f"{source} is ambiguous: no header says whether its {width} column(s) are φ and V, N and ε₁, "
            f"or something else. {_REMEDY}"
        )
    else:
        shown = ", ".join(names if isinstance(given, Mapping) else given)[:200]
        raise JaxstochError(
            f"Cannot tell the model from the columns of {source} ({shown}). It needs phi and V, or N with "
            f"eps1, with dphidN, or with phidot and H. {_REMEDY}"
        )
    for index in found.values():
        if unit := next((row[index] for row in headers if re.search(r"[GT]eV", row[index], re.I)), None):
            raise JaxstochError(f"{source} has the unit {unit!r}. Convert it to reduced Planck units.")
    return found


def parse_columns(columns: Columns) -> Mapping[str, str | int] | list[str]:
    """What the user said of the columns: a place for each quantity, or names in order."""
    if isinstance(columns, str):
        parts = [part.strip() for part in columns.split(",")]
        if "=" not in columns:
            return parts
        pairs = {role.strip(): where.strip() for role, _, where in (part.partition("=") for part in parts)}
        if len(pairs) == len(parts) and all(pairs.values()):
            return pairs
    elif columns is None or isinstance(columns, Mapping):
        return columns or {}
    elif isinstance(columns, Sequence) and all(isinstance(name, str) for name in columns):
        return list(columns)
    raise JaxstochError(
        f'columns must be names in order, as "phi,V", or one place for each, as "phi=1,V=3"; got {columns!r}.'
    )


def _known(name: str) -> str:
    if role := role_of(str(name)):
        return role
    raise JaxstochError(f"Unknown quantity {name!r} in columns: choose from {', '.join(NAMES)}.")


def column_index(where: str | int, headers: list[list[str]], width: int, source: str) -> int:
    """The index of the column with this header, or this number counted from 1."""
    if isinstance(where, numbers.Integral) or re.fullmatch(r"-?[0-9]{1,9}", str(where)):
        if 1 <= int(where) <= width:
            return int(where) - 1
        raise JaxstochError(f"{source} has no column {where}. Count them from 1 to {width}.")
    for spelling in (str, str.lower, _key):
        for names in headers:
            matches = [i for i, name in enumerate(names) if spelling(name) == spelling(str(where))]
            if len(matches) == 1:
                return matches[0]
    named = f"; it has {', '.join(headers[0])}" if headers else ""
    raise JaxstochError(f"{source} has no single column called {where!r}{named}. Give its number, from 1.")


def _by_name(names: list[str], source: str) -> dict[str, int]:
    found = {}
    for role in NAMES:
        matches = [i for i, name in enumerate(names) if role_of(name) == role]
        matches = [i for i in matches if _key(names[i]) not in _VAGUE] or matches
        if len(matches) > 1:
            raise JaxstochError(
                f"{source} is ambiguous: {names[matches[0]]!r} and {names[matches[1]]!r} may be {role}. "
                f"Choose with --columns {role}={matches[0] + 1} (columns= in Python)."
            )
        if matches:
            found[role] = matches[0]
    return found
