"""Which signs follow from those that are assumed. An answer is a proof, and None means only that none was found."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field, replace

import sympy

from .polynomials import Polynomial, Ring, TooLarge, coefficients, factorise, factors_of, product
from .symbolic import Expr


@dataclass(frozen=True)
class Signs:
    """A polynomial has a sign if all its terms share it.

    An assumed inequality that is linear in some variable is built in by a change of that variable: r > d
    becomes r = d + s, with s positive.
    """

    known: Mapping[Expr, int]
    changes: Mapping[Expr, Expr] = field(default_factory=dict)
    facts: Mapping[Expr, int] = field(default_factory=dict)  # the signs of assumed polynomials

    def positive(self, symbols: Iterable[Expr]) -> "Signs":
        return replace(self, known={**self.known, **dict.fromkeys(symbols, 1)})

    def of(self, expression: Expr, strict: bool = False) -> int | None:
        """1, -1 or 0. Unless `strict`, a square counts as positive although it may touch zero."""
        try:
            return self._as_written(expression, strict) or self._by_facts(expression, strict)
        except (TooLarge, ZeroDivisionError):
            return None

    def _by_facts(self, expression: Expr, strict: bool) -> int | None:
        number, factors = factorise(expression)
        sign = int(sympy.sign(number))
        for factor, power in factors:
            own = self.facts.get(factor) or -self.facts.get(-factor, 0) or self._as_written(factor, strict)
            if not (own := own or self._as_written(factor.xreplace(self.changes), strict)) and (
                strict or power % 2
            ):
                return None
            sign *= (own or 1) ** (power % 2)
        return sign

    def _as_written(self, expression: Expr, strict: bool) -> int | None:
        ring, sign = Ring([expression]), 1
        signs = [self._of_generator(generator) for generator in ring.generators]
        for polynomial in ring.fraction(expression):
            if own := _shared_sign(polynomial, signs, strict):
                sign *= own
                continue
            number, factors = factors_of(polynomial)
            sign *= (number > 0) - (number < 0)
            for factor, power in factors:
                if strict or power % 2:
                    sign *= _shared_sign(factor, signs, strict) ** int(power)
        return sign or None

    def _of_generator(self, generator: Expr) -> int:
        if generator.is_Pow or isinstance(generator, sympy.exp) or generator.is_positive:
            return 1  # a power that is not whole has no other value
        return self.known.get(generator, 0)

    def reduced(self, condition: Expr) -> Expr:
        """The shortest product with the same sign: 1, -1 or 0 where that is settled."""
        try:
            number, factors = factorise(condition)
        except TooLarge:
            return condition
        sign, open_factors = sympy.sign(number), []
        for factor in (factor for factor, power in factors if power % 2):
            if own := self.of(factor):
                sign *= own
            else:
                open_factors.append((factor, 1))
        for fact in self.facts:
            if len(own_factors := factorise(fact)[1]) > 1 and set(own_factors) <= set(open_factors):
                sign, open_factors = (
                    sign * sympy.sign(factorise(fact)[0]),
                    [f for f in open_factors if f not in own_factors],
                )
        return product(sign, open_factors)

    def given(self, *conditions: Expr) -> "Signs":
        """With those expressions positive too."""
        signs = self
        for condition in sorted(conditions, key=sympy.count_ops):
            if not (condition := signs.reduced(condition)).is_number:
                signs = replace(signs, facts={**signs.facts, condition: 1})._built_in(condition)
        return signs

    def _built_in(self, condition: Expr) -> "Signs":
        bare = Signs(self.known)
        if (
            not (polynomial := bare.reduced(condition.xreplace(self.changes))).is_Add
            and not (-polynomial).is_Symbol
            and not polynomial.is_Symbol
        ):
            return self
        slack = sympy.Dummy(real=True)
        for variable in sorted(polynomial.free_symbols, key=str):
            if len(parts := coefficients(polynomial, variable) or []) != 2:
                continue
            (rest, slope), signs = parts, tuple(bare.of(part, strict=True) for part in parts)
            own = self.known.get(variable, 0)
            if signs[1] and (not own or (own, *signs) == (1, -1, 1)):
                value = (slack - rest) / slope
            elif (own, *signs) == (1, 1, -1):
                value = rest / (slack - slope)
            else:
                continue
            changes = {name: old.xreplace({variable: value}) for name, old in self.changes.items()}
            return replace(self.positive([slack]), changes={variable: value} | changes)
        return self

    def simplified(self, conditions: Iterable[Expr]) -> list[Expr] | None:
        """The same conjunction without what its other parts imply. None if it cannot be met."""
        kept = [self.reduced(condition) for condition in conditions]
        for at in sorted(range(len(kept)), key=lambda at: -sympy.count_ops(kept[at])):
            if not kept[at].is_number:
                kept[at] = self.given(*kept[:at], *kept[at + 1 :]).reduced(kept[at])
        if any(condition.is_number and not condition.is_positive for condition in kept):
            return None
        return [condition for condition in kept if not condition.is_number]


def _shared_sign(polynomial: Polynomial, signs: list[int], strict: bool) -> int:
    found, definite = set(), not strict
    for powers, number in polynomial.terms():
        sign, free = 1 if number > 0 else -1, False
        for own, power in zip(signs, powers, strict=False):
            sign, free = sign * own if power % 2 else sign, free or (power and not own)
        found.add(sign)
        definite = definite or not free
        if len(found) > 1 or not sign:
            return 0
    return found.pop() if found and definite else 0
