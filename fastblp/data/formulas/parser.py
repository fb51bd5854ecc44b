"""The operators of a formula: text to a list of terms, each a product of factors.

The grammar is formulaic's, less the forms that quietly mean something other than they say.
"""

import functools
import re
from collections import deque
from collections.abc import Iterable
from typing import NoReturn

from fastblp._errors import SpecificationError

Term = tuple[str, ...]  # The constant has no factors.

MOST_CHARACTERS = 200_000
MOST_BRACKETS = 50
MOST_TERMS = 10_000
MOST_FACTORS = 20
# Products of terms that are formed, repeats included. All interactions of 13 columns take 700,000.
_MOST_PRODUCTS = 1_000_000

_OPERATORS = ("+", "-", "*", "**", "^", ":", "/", "(", ")", "~", "|", "%", "=", ",")
_TOKEN = re.compile(r"""`[^`]*`|"[^"]*"|'[^']*'|\*\*|[\w.]+|\s+|.""", re.DOTALL)


class Name(str):
    """A factor that is a column's name, whatever it looks like."""


@functools.lru_cache(maxsize=256, typed=True)
def parse(formula: str, label: str, *, intercept: bool = True) -> tuple[list[Term], bool]:
    """The terms in the written order, and whether the formula rules out a constant. The list is kept and shared.

    ``intercept`` says that the word Intercept is the constant, and not a column.
    """
    parser = _Parser(formula, label, intercept)
    terms = parser.sum(outermost=True) if parser.tokens else []
    if parser.tokens:
        parser.unexpected()
    return terms, parser.no_constant


def unique(terms: Iterable[Term]) -> list[Term]:
    """The terms without repeats, where the order of factors does not count."""
    first: dict[frozenset[str], Term] = {}
    for term in terms:
        first.setdefault(frozenset(term), term)
    return list(first.values())


class _Parser:
    def __init__(self, formula: str, label: str, intercept: bool) -> None:
        self.formula, self.label, self.intercept = formula, label, intercept
        self.no_constant = False
        self.products = 0
        if len(formula) > MOST_CHARACTERS:
            self.fail(f"there are more than {MOST_CHARACTERS:,} characters. Pass a list of columns.")
        self.tokens = deque(self.split())

    def fail(self, cause: str) -> NoReturn:
        shown = self.formula if len(self.formula) <= 200 else self.formula[:197] + "..."
        raise SpecificationError(f"In {self.label}={shown!r}, {cause}")

    def check_count(self, terms: int) -> None:
        if terms > MOST_TERMS or self.products > _MOST_PRODUCTS:
            self.fail(f"there would be too many terms: the limit is {MOST_TERMS:,}. Use fewer interactions.")

    def unexpected(self) -> NoReturn:
        if not self.tokens:
            self.fail("a term or a closing bracket is missing at the end.")
        advice = {
            "/": "Write I(a / b) for a ratio, or a + a:b for nesting.",
            "~": "Give only the right-hand side.",
            "|": "Fixed effects go in absorb=.",
            ",": "Join terms with +.",
        }.get(self.tokens[0], "Arithmetic goes inside I(...), and a column name with signs in it between backticks.")
        self.fail(f"{self.tokens[0]!r} cannot stand where it does. {advice}")

    def split(self) -> list[str]:
        """Operators and factors, where a call or a pair of braces is one factor."""
        tokens, factor, depth, brackets = [], "", 0, 0
        for piece in _TOKEN.findall(self.formula):
            if piece == "`":
                self.fail("a backtick is not closed.")
            if (brackets := brackets + (piece in "({[") - (piece in ")}]")) > MOST_BRACKETS:
                self.fail(f"brackets are nested more than {MOST_BRACKETS} deep.")
            if depth or piece in "{[" or (piece == "(" and factor.strip()) or piece not in _OPERATORS:
                depth += (piece in "({[") - (piece in ")}]")
                factor += piece
            else:
                tokens += [factor.strip(), piece]
                factor = ""
        if depth:
            self.fail("the brackets do not match.")
        return [token for token in [*tokens, factor.strip()] if token]

    def take(self, *options: str) -> str:
        return self.tokens.popleft() if self.tokens and self.tokens[0] in options else ""

    def sum(self, outermost: bool = False) -> list[Term]:
        terms: dict[frozenset[str], Term] = {}
        sign = self.take("+", "-") or "+"
        new: list[Term]
        while sign:
            if sign == "+" and self.take("-"):
                sign = "-"
            if outermost and self.take("0"):
                new, sign = [()], "-" if sign == "+" else "+"
            else:
                new = self.product()
            if () in new and outermost:
                self.no_constant = sign == "-"
            if sign == "+":
                for term in new:
                    terms.setdefault(frozenset(term), term)
                self.check_count(len(terms))
            elif new and not [terms.pop(key) for key in map(frozenset, new) if key in terms] and () not in new:
                self.fail(f"the minus sign would remove {':'.join(new[0])}, which is not there. Write I(a - b).")
            sign = self.take("+", "-")
        return list(terms.values())

    def product(self) -> list[Term]:
        terms = self.interaction()
        while self.take("*"):
            other = self.interaction()
            self.products += len(terms)
            terms = unique(terms + other + self.cross(terms, other))
            self.check_count(len(terms))
        return terms

    def interaction(self) -> list[Term]:
        terms = self.power()
        while self.take(":"):
            terms = self.cross(terms, self.power())
        return terms

    def cross(self, left: list[Term], right: list[Term]) -> list[Term]:
        if len(left) == len(right) == 1 and (repeated := set(left[0]) & set(right[0])):
            name = repeated.pop()
            self.fail(f"{name} times itself would be read as {name}. Write I({name} ** 2).")
        self.products += len(left) * len(right)
        self.check_count(0)
        terms = unique(tuple(dict.fromkeys(one + other)) for one in left for other in right)
        self.check_count(len(terms))
        if max(map(len, terms), default=0) > MOST_FACTORS:
            self.fail(f"a term has more than {MOST_FACTORS} factors. Write their product inside I(...).")
        return terms

    def power(self) -> list[Term]:
        terms = self.atom()
        if not self.take("**", "^"):
            return terms
        exponent = self.tokens.popleft() if self.tokens else "2"
        if len(terms) < 2 or not exponent.isdecimal() or float(exponent) < 1:
            base = "*".join(terms[0]) if terms else "x"
            self.fail(f"a bare power would be read as {base} itself. Write I({base} ** {exponent}).")
        products = terms
        for _ in range(int(min(float(exponent), len(terms))) - 1):
            products = self.cross(products, terms)
        return products

    def atom(self) -> list[Term]:
        if self.take("("):
            terms = self.sum()
            if not self.take(")"):
                self.unexpected()
            return terms
        if not self.tokens or self.tokens[0] in _OPERATORS:
            self.unexpected()
        factor = self.tokens.popleft()
        if factor == "1" or (factor == "Intercept" and self.intercept):
            return [()]
        if re.fullmatch(r"[\d.]+", factor):
            self.fail(f"the number {factor} is not a term. Arithmetic goes inside I(...).")
        return [(factor,)]
