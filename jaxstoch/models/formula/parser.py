"""Recursive descent from a formula's text to a tree of numbers, names and operations."""

import math
import re
from functools import reduce
from typing import NoReturn

from ...base.errors import JaxstochError
from .steps import COMPARISONS, Node
from .words import from_mathematica, function_named, function_names, number, tokens_of

MAX_NESTING = 50
_CLOSING = {"(": ")", "[": "]", "{": "}"}
_SIGNS = {*"+-*/^,&|", *_CLOSING, *_CLOSING.values(), *COMPARISONS}


def parse(text: str) -> tuple[Node, tuple[str, ...]]:
    """The tree, and the names in it in order of appearance."""
    parser = _Parser(text)
    parser.screen()
    root = parser.sum()
    parser.close("")
    parser.screen_numbers()
    return root, tuple(parser.names)


class _Parser:
    def __init__(self, text: str) -> None:
        self.text, self.at, self.depth = text, 0, 0
        self.tokens = tokens_of(text)
        self.names: dict[str, None] = {}

    def fail(self, cause: str, at: int | None = None) -> NoReturn:
        column = self.tokens[self.at if at is None else at].start
        near = self.text[max(column - 15, 0) : column + 15]
        raise JaxstochError(f"In the formula at character {column + 1}, near {near!r}: {cause}")

    def screen(self) -> None:
        """Name the habits of a programming language before they show up as plain bad syntax."""
        words = [token.word for token in self.tokens]
        for word in ("import", "__import__"):
            if word in words:
                self.fail("a formula cannot import. Use the built-in functions, such as exp.", words.index(word))
        if "=" in words:
            self.fail("give only the right-hand side, and the values with --set or in params.", words.index("="))
        fields = {token.text for token in self.tokens if token.word == "phi"}
        for at, (kind, word, _, text, _) in enumerate(self.tokens):
            if word == ".":
                self.fail("a formula has no attributes. Write a function or a parameter by its bare name.", at)
            if kind == "sign" and word not in _SIGNS:
                self.fail(f"{word!r} is not allowed. Use + - * / ^ and round brackets.", at)
            if kind == "name" and any(mark in word for mark in "⁰¹²³⁴⁵⁶⁷⁸⁹"):
                self.fail("write a power with ^, as in phi^2.", at)
            if text == r"\[CurlyPhi]" and r"\[Phi]" in fields:
                self.fail(r"both \[Phi] and \[CurlyPhi] would be the field. Rename the one that is not.", at)

    def screen_numbers(self) -> None:
        """2d-1 is a number to Fortran, and 2 d − 1 to one who has a parameter d."""
        for at, token in enumerate(self.tokens):
            match = re.fullmatch(r"([0-9]+)([dD][0-9]*)([-+][0-9]+)?", token.text)
            if match and match[1] != "1" and match[2] in self.names:
                self.fail(f"{token.text} is ambiguous. Write {token.word}, or {match[1]}*{match[2]} for a product.", at)

    def take(self, *words: str) -> str:
        word = self.tokens[self.at].word
        self.at += word in words
        return word if word in words else ""

    def close(self, expected: str) -> None:
        kind, word = self.tokens[self.at][:2]
        if word == expected:
            self.at += 1
        elif kind == "end" or (expected and word in _CLOSING.values()):
            self.fail(f"a bracket is not closed. Add {expected}.")
        elif word in _CLOSING.values():
            self.fail(f"this {word} closes nothing. Remove it, or add its opening bracket.")
        elif word == ",":
            self.fail("a comma only separates arguments. Write decimals with a point.")
        elif word in (*COMPARISONS, "&", "|"):
            self.fail("a condition belongs in brackets, as in where(phi > 0, a, b).")
        else:
            self.fail(f"an operator is missing before {self.tokens[self.at].text!r}. Write a product as in 2*phi.")

    def condition(self) -> Node:
        """What brackets may hold: a sum, or comparisons, which are 1 where they hold and 0 elsewhere."""
        either = [[self.comparison()]]
        while sign := self.take("&", "|"):
            either += [[]] * (sign == "|")
            either[-1].append(self.comparison())
        if len(either) + len(either[0]) == 2:
            return either[0][0]
        if any(part.operation != "compare" for parts in either for part in parts):
            self.fail("& and | only join comparisons, as in (phi > 0) & (phi < 1).")
        holding = [reduce(lambda a, b: Node("*", a, b), parts) for parts in either]
        return Node("compare", reduce(lambda a, b: Node("+", a, b), holding), number(0), value=(">",))

    def comparison(self) -> Node:
        sides, signs = [self.sum()], []
        while sign := self.take(*COMPARISONS):
            signs.append(sign)
            sides.append(self.sum())
        return Node("compare", *sides, value=tuple(signs)) if signs else sides[0]

    def sum(self) -> Node:
        node = self.product()
        while sign := self.take("+", "-"):
            node = Node(sign, node, self.product())
        return node

    def product(self) -> Node:
        node = self.factor()
        while sign := self.take("*", "/") or self.implied_product():
            node = Node(sign, node, self.factor())
            if sign == "/" and node.operation != "number" and self.implied_product() and self.has_round_calls():
                self.fail("a/b c is ambiguous. Write a/(b*c) or a/b*c.")
        return node

    def implied_product(self) -> str:
        """The sign *, if a factor follows without one, as in Mathematica, and this cannot be a mistyped number."""
        before, token = self.tokens[self.at - 1 : self.at + 1]
        if token.kind not in ("number", "name") and token.word != "(":
            return ""
        if "\n" in token.gap and not self.depth:  # two statements
            return ""
        if before.kind == "number" and token.word != "(":
            power = token.kind == "number" and self.tokens[self.at + 1].word == "^"
            split = token.kind == "number" or re.match(r"[eEdD][-+][0-9]", self.text[token.start :])
            return "*" if (token.gap or token.text[0] == "\\") and (power or not split) else ""
        return "*" if token.gap or token.kind != "number" else ""

    def has_round_calls(self) -> bool:
        pairs = zip(self.tokens, self.tokens[1:], strict=False)
        return not from_mathematica(self.text) and any(function_named(a.word) and b.word == "(" for a, b in pairs)

    def factor(self) -> Node:
        if self.depth > MAX_NESTING:
            self.fail(f"it is nested more than {MAX_NESTING} deep. Simplify it, or use Potential(V, ...).")
        self.depth += 1
        if sign := self.take("+", "-"):
            node = Node("negative", self.factor()) if sign == "-" else self.factor()
        else:
            node = self.atom()
            if self.take("^"):
                node = Node("pow", node, self.factor())
        self.depth -= 1
        return node

    def atom(self) -> Node:
        kind, word = self.tokens[self.at][:2]
        if self.take("("):
            node = self.condition()
            self.close(")")
            return node
        if word in ("[", "{"):
            self.fail("group terms with round brackets.")
        if kind not in ("number", "name"):
            self.fail("a number, a name or ( is missing. Put one on each side of every operator.")
        if kind == "number" and math.isinf(number(word).value):
            self.fail("the number is too large. Keep it below 1e308.")
        after = self.tokens[self.at + 1]
        if kind == "name" and (after.word == "[" or (after.word == "(" and (function_named(word) or not after.gap))):
            return self.piecewise() if word == "Piecewise" else self.call(word)
        self.at += 1
        if kind == "number" or word == "pi":
            return number(word)
        self.names[word] = None
        return Node("name", value=word)

    def call(self, word: str) -> Node:
        if (function := function_named(word)) is None:
            self.fail(
                f"{word!r} is not a known function. For a product write {word}*(...). "
                f"The functions are {function_names()}."
            )
        (name, build, count), start, bracket = function, self.at, self.tokens[self.at + 1].word
        self.at += 2
        arguments = [self.condition()]
        while self.take(","):
            arguments.append(self.condition())
        self.close(_CLOSING[bracket])
        if name in ("min", "max") and len(arguments) > 2:
            return reduce(build, arguments)
        if name == "log" and len(arguments) == 2 and (bracket == "[" or self.tokens[start].text == "math.log"):
            x, base = arguments[::-1] if bracket == "[" else arguments  # Mathematica has the base first
            return Node("/", build(x), build(base))
        if len(arguments) != count:
            self.fail(f"{word} takes {count} argument(s), not {len(arguments)}.", start)
        return build(*arguments)

    def piecewise(self) -> Node:
        """Piecewise[{{value, condition}, ...}, default]."""

        def expect(*words: str) -> None:
            if not all(self.take(word) for word in words):
                self.fail("write Piecewise[{{a, phi < 0}, {b, phi < 1}}, c].")

        expect("Piecewise", "[", "{")
        cases: list[tuple[Node, Node]] = []
        while not cases or self.take(","):
            expect("{")
            value = self.sum()
            expect(",")
            cases.append((number(1) if self.take("True") else self.condition(), value))
            expect("}")
        expect("}")
        default = self.sum() if self.take(",") else number(0)
        expect("]")
        return reduce(lambda rest, case: Node("where", *case, rest), reversed(cases), default)
