"""One rule of evidence at a time, on orbits that have been followed for a few windows."""

import numpy as np

import basinax as bx
from basinax.samples.ensemble import Ensemble
from basinax.systems.ode.flow import Flow
from basinax.systems.ode.forcing import eventual
from basinax.systems.settings import settings
from basinax.systems.track import History, started
from basinax.verdicts.follow import follow_others
from basinax.verdicts.rules.rule import Window
from basinax.verdicts.table import Verdicts


def followed(model, windows=(200, 200), until=np.inf, **samples):
    flow, ensemble = Flow(model, settings()), Ensemble(model, bx.points(samples) if samples else None)
    y, p = ensemble.rows(np.arange(len(ensemble)))
    p, forcing = eventual(flow, model, p)
    history = History.of(started(flow, y, p, forcing), forcing)
    for steps in windows:
        history.open_window(flow.field)
        history.orbits = flow.advance(history.orbits, steps, min(until, 1e290))
        history.close_window()
    history.aperiodic[:] = True
    return flow, history


def examined(rule, model, windows=(200, 200), elapsed=None, until=np.inf, **samples):
    """The verdicts of one rule, after some windows of steps."""
    flow, history = followed(model, windows, until, **samples)
    window = Window(windows[-1], elapsed or sum(windows), follow_others)
    tried, verdicts = rule.worth_trying(flow, history, window), Verdicts.blank(*history.origin.shape)
    if tried.any():
        which, found = rule.examine(flow, history[tried], window)
        verdicts[np.flatnonzero(tried)[which]] = found
    return verdicts
