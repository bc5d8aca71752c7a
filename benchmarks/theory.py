"""How long the five papers' derivations and proofs take."""

import numpy as np

import basinax as bx
from basinax.ensembles.throughput import interleaved

PAPERS = ("jawad-naji", "beay-saija", "naji-majeed", "majeed-kadhim", "kashem")


def theory(quick):
    found = {}
    for name in PAPERS:
        model = bx.load(name)
        runs = {
            "derive": lambda model=model: bx.derive(model),
            "prove": lambda model=model: bx.equilibria(model, prove=True),
        }
        timings = interleaved(runs, 1 if quick else 3)
        assert timings["prove"].result["complete"] and not timings["derive"].result["unfinished"]
        found[name] = {
            job: {"first": each.first, "seconds": np.median(each.seconds)} for job, each in timings.items()
        }
    return found
