"""Text for streams that have no Greek, as a Windows pipe or file in cp1252."""

import codecs
import re
import sys
import unicodedata

SPELL_OUT = "jaxstoch.spell_out"  # an `errors` argument for encoders
_SIGNS = {
    **{"−": "-", "–": "-", "—": "-", "′": "'", "″": "''", "’": "'", "×": "x", "·": "*", "±": "+-", "☉": "sun"},
    **{"≤": "<=", "≥": ">=", "≈": "~", "∝": "~", "≪": "<<", "≫": ">>", "→": "->", "√": "sqrt ", "∞": "inf"},
    **{"⟨": "<", "⟩": ">", "∂": "d", "⁄": "/", "λ": "lambda", "Λ": "Lambda", "ε": "eps"},
}
_RAISED = re.compile("[⁺⁻⁰¹²³⁴⁵⁶⁷⁸⁹]+")


def in_ascii(text: str) -> str:
    """ΔN as DeltaN, ε₁ as eps1 and 10⁻³ as 10^-3."""
    return "".join(map(_spelled, unicodedata.normalize("NFKD", _RAISED.sub(r"^\g<0>", text))))


def _spelled(character: str) -> str:
    """One character in ASCII: a sign by the table, a Greek letter by its name, an accent as nothing."""
    if character.isascii() or character in _SIGNS:
        return _SIGNS.get(character, character)
    if greek := re.fullmatch(r"GREEK (SMALL|CAPITAL) LETTER (\w+)", unicodedata.name(character, "")):
        return greek[2].lower() if greek[1] == "SMALL" else greek[2].title()
    return "" if unicodedata.combining(character) else character.encode("ascii", "backslashreplace").decode()


def printable(text: str) -> str:
    """The text, with what standard output or standard error cannot encode spelled out."""
    for stream in (sys.stdout, sys.stderr):
        encoding = getattr(stream, "encoding", None)
        if isinstance(encoding, str) and not encoding.lower().startswith("utf"):
            text = text.encode(encoding, SPELL_OUT).decode(encoding)
    return text


def _spell_out(error: UnicodeError) -> tuple[str, int]:
    """The handler of `SPELL_OUT`: what to write for the characters that cannot be encoded, and where to go on."""
    if not isinstance(error, UnicodeEncodeError):
        raise error
    rest = _RAISED.match(error.object, error.end - 1)  # cp1252 has ³, but 10^-³ would mislead
    end = rest.end() if rest else error.end
    return in_ascii(error.object[error.start : end]), end


codecs.register_error(SPELL_OUT, _spell_out)
