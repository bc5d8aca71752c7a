"""What the five papers' scripts share: ways to judge a claim, and the files that a run writes."""

import argparse
import csv
import functools
from pathlib import Path

import numpy as np
from algebra import Algebra

import basinax as bx

HOLDS, TO_DIGITS, UNREFUTED = "holds", "holds to the printed digits", "no counterexample in N samples"
COMPUTED, PROVED, ARGUED = "computed", "proved", "argued"  # what a verdict rests on
WRONG, REFUTED, VACUOUS, UNCHECKABLE = "wrong", "refuted by a counterexample", "vacuous", "not checkable"


def numbers(values):
    return "(" + ", ".join(f"{value:.7g}" for value in np.ravel(values)) + ")"


def words(verdict):
    text = f"{verdict['stability'].item()} {verdict['kind'].item()}".strip()
    if verdict["kind"] == "cycle":
        return f"{text} of period {verdict['period'].item():.8g}"
    return f"{text} {numbers(verdict['state'])}"


class Audit:
    """A claim is named by "id | place in the paper | what it says". Judging it adds a row to claims.csv."""

    def __init__(self, name, notation, ranges):
        parser = argparse.ArgumentParser(description=f"Reproduce and audit the paper of the model {name}.")
        parser.add_argument("--quick", action="store_true", help="few samples and coarse maps")
        parser.add_argument("--out", type=Path, default=Path("results", name))
        arguments = parser.parse_args()
        self.quick, self.out = arguments.quick, arguments.out
        self.out.mkdir(parents=True, exist_ok=True)
        self.name, self.model, self.notation, self.ranges, self.rows = (
            name,
            bx.load(name),
            notation,
            ranges,
            [],
        )
        self.algebra = Algebra(self.model, notation, ranges)
        self.set_count, self.run_count = (2048, 96) if self.quick else (100_000, 10_000)
        self.sets = bx.Trial(self.model, bx.sobol(self.set_count, ranges))
        self.runs = self.orbits({**ranges, **self.model.box})

    def orbits(self, ranges, model=None, **changes):
        """A trial for a claim that needs integration."""
        return bx.Trial((model or self.model).set(**changes), bx.sobol(self.run_count, ranges))

    def at(self, statement, **changes):
        """A statement's value at the base set, or with some changes."""
        return self.notation(statement, self._single(**changes))[0]

    @functools.cache  # noqa: B019
    def _single(self, **changes):
        return bx.Trial(self.model.set(**changes))

    def end(self, **changes):
        return self._single(**changes).verdicts.isel(sample=0)

    def theorem(self, claim, conclusion, given="1", on=None, because=None, also=(True, ""), failure=REFUTED):
        """Sampling can only refute. A theorem that survives it "holds" if algebra proves it from the derived
        conditions, or else if it has an argument, `because`. Nothing checks that, so it is marked as argued.

        `also` is a further check that must pass, with its evidence.
        """
        statements = (functools.partial(self.notation, statement) for statement in (conclusion, given))
        finding = (self.sets if on is None else on).check(*statements)
        if finding.verdict == "never met":
            verdict, proved = VACUOUS, self.algebra.refutes(given)
        elif finding.verdict == "counterexample":
            verdict, proved, because = failure, False, None
        else:
            proved = self.algebra.proves(conclusion, given)
            verdict = HOLDS if proved or because else UNREFUTED
        basis = PROVED if proved else ARGUED if because else COMPUTED
        evidence = [str(finding), "Proved from the derived conditions" if proved else because, also[1]]
        verdict, basis = (verdict, basis) if also[0] else (failure, COMPUTED)
        self._add(claim, verdict, ". ".join(filter(None, evidence)), basis)

    def formulas(self, claim, *equations, also=(True, "")):
        """Each equation is "computed = printed".

        Two different rational functions differ nearly everywhere, and equal ones only where rounding cancels.
        """
        tallies, failing = [], []
        for equation in equations:
            sides = equation.split("=")
            with np.errstate(all="ignore"):
                computed, printed = (self.notation(side, self.sets) for side in sides)
            defined = np.isfinite(computed) & np.isfinite(printed)
            tallies.append(
                ((abs(computed - printed) <= 1e-6 * abs(computed)).sum(where=defined), defined.sum())
            )
            if tallies[-1][0] <= 0.99 * defined.sum():
                true, given = (self.at(side) for side in sides)
                failing.append(
                    f"{sides[0].strip()} is {true:.7g} at the base set, where the printed form gives {given:.7g}"
                )
        agreeing, count = min(tallies, key=lambda tally: tally[0] / tally[1])
        evidence = (
            f"agrees to 1e-6 in {agreeing:,} of the {count:,} sets where it applies, of {len(self.sets):,}"
        )
        self.fact(claim, not failing and also[0], ". ".join(filter(None, [evidence, *failing, also[1]])))

    def value(self, claim, printed, computed):
        """The printed digits may be rounded or cut."""
        digits = max(len(text.partition(".")[2]) for text in printed.split())
        gap = abs(np.array(printed.split(), float) - np.ravel(computed)).max()
        self._add(
            claim,
            HOLDS if gap < 1e-9 else TO_DIGITS if gap < 10.0**-digits else WRONG,
            f"computed {numbers(computed)}",
        )

    def outcome(self, claim, statement, **changes):
        self.fact(claim, self.at(statement, **changes), words(self.end(**changes)))

    def fact(self, claim, true, evidence, failure=WRONG):
        self._add(claim, HOLDS if true else failure, evidence)

    def uncheckable(self, claim, reason):
        self._add(claim, UNCHECKABLE, reason, "")

    def scaling(self, claim, time, states, parameters):
        """Whether the scaling carries orbits of the dimensional model onto those of the dimensionless one."""
        dimensional = bx.load(f"{self.name}-dimensional")
        trial = self.orbits(
            {name: (0.7 * v, 1.2 * v) for name, v in dimensional.parameters.items() if name != time},
            dimensional,
        )
        drawn = bx.points({name: trial[name] for name in dimensional.parameters})
        ends = bx.simulate(dimensional, drawn, [20 / dimensional.parameters[time]])["state"].values[:, 0]
        scaled = bx.points({name: trial(formula) for name, formula in (states | parameters).items()})
        expected = bx.simulate(self.model, scaled, [20])["state"].values[:, 0]
        found = [
            trial(formula, **dict(zip(dimensional.states, ends.T, strict=True)))
            for formula in states.values()
        ]
        gap = abs(np.transpose(found) / expected - 1).max()
        self.fact(claim, gap < 1e-6, f"orbits of {len(trial):,} sets agree to {gap:.1e} at t = 20")

    def lyapunov(self, function, equilibrium, **changes):
        """Check a function over the box. It may use the notation's constants."""
        model = self.model.set(**changes)
        centre = {state: self.at(f"{equilibrium}_{state}", **changes) for state in model.states}
        text = function.format_map(
            {name: self.at(name, **changes) for name in self.notation.symbols if f"{{{name}}}" in function}
        )
        found = bx.check_lyapunov(model, text, centre, prove=True)
        result = (
            "is proved"
            if found.get("proved")
            else "passes"
            if found["passed"]
            else f"fails at {numbers(found['counterexample'])}"
        )
        return bool(found["passed"]), f"With {changes or 'the base set'}, the Lyapunov function {result}"

    def bounds(self):
        invariant = bool(bx.invariance(self.model)["passed"])
        total = bx.late_total(self.model, bx.sobol(16, self.model.box))["largest"].item()
        return (
            invariant,
            f"At the base set the orthant is {'not ' * (not invariant)}invariant, and late totals reach {total:.6g}",
        )

    def draw(self, name, figure):
        figure.savefig(self.out / f"{name}.png", dpi=80 if self.quick else 160)

    def scenario(self, name, until, starts=None, **changes):
        self.draw(name, bx.plot(bx.simulate(self.model.set(**changes), starts, np.linspace(0, until, 3001))))

    def diagram(self, parameter, low, high, name=None, model=None, **changes):
        found = bx.branches((model or self.model).set(**changes), {parameter: (low, high)})
        self.draw(name or f"diagram-{parameter}", bx.plot(found))
        return found

    def regime_map(self, ranges, model=None, **changes):
        """Ranges are (low, high), or (low, high, "log")."""
        model, side = (model or self.model).set(**changes), 8 if self.quick else 64
        found = bx.scan(
            model,
            bx.grid({k: (*ends[:2], side, *ends[2:]) for k, ends in ranges.items()}),
            4 if self.quick else 8,
        )
        curves = bx.branches(model, {name: ends[:2] for name, ends in ranges.items()})
        self.draw("regimes-" + "-".join(ranges), bx.plot(curves, over=found))

    def basin_map(self, name, ranges, **changes):
        side = 24 if self.quick else 256
        found = bx.basins(
            self.model.set(**changes),
            bx.grid({k: (*ends[:2], side, *ends[2:]) for k, ends in ranges.items()}),
        )
        self.draw(name, bx.plot(found))
        print(name, *(words(found.isel(outcome=index)) for index in found["outcome"].values), sep="\n    ")

    def _add(self, claim, verdict, evidence, basis=COMPUTED):
        identifier, where, text = claim.split(" | ")
        self.rows.append([f"{self.name}/{identifier}", where, text, verdict, evidence, basis])
        print(f"{identifier}: {verdict} ({basis})\n    {evidence}", flush=True)
        with (self.out / "claims.csv").open("w", newline="") as file:
            csv.writer(file).writerows([["id", "where", "claim", "verdict", "evidence", "basis"], *self.rows])


def decades(names, low, high):
    return dict.fromkeys(names.split(), (low, high, "log"))


def around(values):
    """Half to twice each value."""
    return {name: (value / 2, 2 * value, "log") for name, value in values.items()}


def points_of(branches, kind):
    return branches["at"].values[branches["kind"].values == kind, 0]
