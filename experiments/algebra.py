"""Prove a claim in a paper's notation, for all parameters, from the conditions that `derive` gives."""

import contextlib
import itertools

import sympy

from basinax.analysis.algebra.polynomials import TooLarge, is_zero
from basinax.analysis.algebra.symbolic import converted, symbol
from basinax.analysis.theory.derive import TIME_LIMIT, checked_derivation
from basinax.analysis.theory.stability import Local
from basinax.models.expression import Call, Name, Number, names
from basinax.models.parser import parse


class Beyond(Exception):
    """The claim speaks of something that algebra does not know, such as where orbits go."""


class Algebra:
    def __init__(self, model, notation, ranges):
        found = checked_derivation(model, None, 3 * TIME_LIMIT)
        self.problem, self.notation, self.model = found.problem, notation, model
        self.shares = [1 - symbol(name) for name, ends in ranges.items() if tuple(ends) == (0, 1)]
        self.theorems = {
            name: [each for each in found.theorems if each.survivors == survivors.split()]
            for name, survivors in notation.equilibria.items()
        }

    def proves(self, conclusion, given):
        """As in the samples, a statement about an equilibrium is false where that does not exist."""
        try:
            hypotheses, claim = self._conditions(parse(given, "a claim")), parse(conclusion, "a claim")
            if (
                isinstance(claim, Call)
                and claim.function == "=="
                and not isinstance(claim.arguments[1], Number)
            ):
                left, right = map(self._conditions, claim.arguments)
                return self._implies(hypotheses + left, right) and self._implies(hypotheses + right, left)
            return self._implies(hypotheses, self._conditions(claim))
        except (Beyond, TooLarge):
            return False

    def refutes(self, given):
        """Whether the hypothesis can never be met. What algebra does not know of it is left out."""
        hypotheses, reversed_bounds, waiting = [], [], [parse(given, "a claim")]
        for tree in waiting:
            if isinstance(tree, Call) and tree.function == "&":
                waiting += tree.arguments
                continue
            with contextlib.suppress(Beyond, TooLarge):
                if isinstance(tree, Call) and tree.function == "<=":
                    reversed_bounds.append(self._conditions(Call(">", tree.arguments)))
                    hypotheses += self._mentioned(tree)
                else:
                    hypotheses += self._conditions(tree)
        return self._signs(hypotheses).simplified(hypotheses) is None or any(
            self._implies(hypotheses, each) for each in reversed_bounds
        )

    def _signs(self, hypotheses, conclusions=()):
        roots = (
            name for each in (*hypotheses, *conclusions) for name in each.free_symbols if "@" in name.name
        )
        signs = self.problem.signs.positive(roots).given(*self.shares)
        owners = {name.name.partition("@")[2] for each in hypotheses for name in each.free_symbols} - {""}
        return signs.given(*(fact for owner in sorted(owners) for fact in self._determinants(owner)))

    def _determinants(self, name):
        """Those that `derive` knows to be positive, in the form in which a paper writes them."""
        local = Local(self.problem, self._theorem(name).rest)
        for block in local.blocks:
            lean, plain = ((-matrix)[block, block].det("berkowitz") for matrix in (local.lean, local.raw))
            if local.signs.of(lean) == 1:
                yield self._at(name, plain)

    def _implies(self, hypotheses, conclusions):
        signs = self._signs(hypotheses, conclusions)
        hypotheses = signs.simplified(hypotheses)
        return hypotheses is not None and all(
            signs.given(*hypotheses).reduced(each) == 1 for each in conclusions
        )

    def _theorem(self, name):
        if len(self.theorems[name]) != 1 or not self.theorems[name][0].stability:
            raise Beyond
        return self.theorems[name][0]

    def _at(self, name, expression):
        """A state without a closed form becomes a symbol of this equilibrium's own."""
        rest = self._theorem(name).rest
        return expression.xreplace(rest.state).xreplace(
            {state: symbol(f"{state}@{name}") for state in rest.free}
        )

    def _exists(self, name):
        """Of a root that may not be there, nothing can be concluded, and only its existence can be assumed."""
        rest = self._theorem(name).rest
        unknown = [sympy.Symbol(f"{name} has a root", real=True)] * bool(rest.roots_of and not rest.single)
        return [self._at(name, each) for each in rest.exists] + unknown

    def _conditions(self, tree):
        """Expressions that are all positive exactly where the statement is true."""
        match tree:
            case Number(1):
                return []
            case Name(name) if isinstance(self.notation.symbols.get(name), str):
                return self._conditions(parse(self.notation.symbols[name], name))
            case Name(name) | Call("==", (Name(name), Number(1))) if (parts := name.partition("_"))[
                0
            ] in self.theorems:
                theorem = self._theorem(parts[0])
                if parts[2] == "exists" or (
                    parts[2] == "count" and (theorem.rest.single or not theorem.rest.free)
                ):
                    return self._exists(parts[0])
                if parts[2] == "stable":
                    stable = map(theorem.stability.written_out, theorem.stability.stable)
                    return self._exists(parts[0]) + [self._at(parts[0], each) for each in stable]
            case Call("&", parts):
                return [each for part in parts for each in self._conditions(part)]
            case Call(">", (a, b)):
                return self._conditions(Call("<", (b, a)))
            case Call("<", (Call("abs", (gap,)), bound)) if is_zero(self._value(gap)):
                return [*self._mentioned(gap), self._value(bound)]
            case Call("<", (a, Call("min", bounds))):
                return [each for bound in bounds for each in self._conditions(Call("<", (a, bound)))]
            case Call("<", (Call("max", bounds), b)):
                return [each for bound in bounds for each in self._conditions(Call("<", (bound, b)))]
            case Call("<", (a, b)):
                return [*self._mentioned(tree), self._value(b) - self._value(a)]
        raise Beyond

    def _mentioned(self, tree):
        """The conditions for each equilibrium that it names to exist."""
        found = []
        for name in names(tree):
            if isinstance(meaning := self.notation.symbols.get(name), str):
                found += self._mentioned(parse(meaning, name))
            elif name.partition("_")[0] in self.theorems:
                found += self._exists(name.partition("_")[0])
        return found

    def _value(self, tree):
        return converted(tree).xreplace({symbol(name): self._meaning(name) for name in names(tree)})

    def _jacobian(self, name):
        """In the form whose signs are plainest."""
        return Local(self.problem, self._theorem(name).rest).lean

    def _meaning(self, name):
        owner, _, what = name.partition("_")
        if isinstance(meaning := self.notation.symbols.get(name), str):
            return self._value(parse(meaning, name))
        if meaning is None and name in self.model.parameters:
            return symbol(name)
        if owner in self.theorems and what in self.model.states:
            return self._at(owner, symbol(what))
        if owner in self.theorems and what[0] == "J":
            return self._at(owner, self.problem.jacobian[int(what[1]) - 1, int(what[2]) - 1])
        if owner in self.theorems and what[0] in "PC":
            rows = [
                at
                for at, state in enumerate(self.model.states)
                if what[0] == "P" or state in self._theorem(owner).survivors
            ]
            minors = map(list, itertools.combinations(rows, int(what[1])))
            return self._at(
                owner, sum((-self._jacobian(owner))[each, each].det("berkowitz") for each in minors)
            )
        raise Beyond
