"""One rule of evidence at a time, on orbits that have been followed for a few windows."""

import numpy as np

import basinax as bx
from basinax.engine.orbits import NEVER
from basinax.samples.ensemble import Ensemble
from basinax.systems.kinds import system_for
from basinax.systems.track import Track
from basinax.verdicts.follow import Follower
from basinax.verdicts.rules.rule import Window
from basinax.verdicts.table import Verdicts


def followed(model, windows=(200, 200), until=np.inf, **samples):
    """A follower whose orbits have gone through these windows of steps, with no rule applied."""
    system, ensemble = system_for(model), Ensemble(model, bx.points(samples) if samples else None)
    y, p = ensemble.rows(np.arange(len(ensemble)))
    p, forcing = system.eventual(p)
    follower = Follower(system, Track.of(system.start(y, p, forcing), forcing))
    for steps in windows:
        one_window(follower, steps, until)
    follower.rules.cycles.least_miss[:] = 1
    return follower


def one_window(follower, steps, until=np.inf):
    track = follower.track
    track.open_window(follower.system.space)
    track.orbits = follower.system.advance(track.orbits, steps, min(until, NEVER))
    track.close_window()
    for rule in follower.rules.all:
        rule.observe(track)


def examined(kind, model, windows=(200, 200), elapsed=None, until=np.inf, **samples):
    """The verdicts of one kind of rule, after some windows of steps."""
    follower = followed(model, windows, until, **samples)
    (rule,) = (rule for rule in follower.rules.all if isinstance(rule, kind))
    track, window = follower.track, Window(windows[-1], elapsed or sum(windows))
    tried, verdicts = rule.worth_trying(track, window), Verdicts.blank(*track.origin.shape)
    if tried.any():
        which, found = rule.examine(track[tried], window)
        verdicts[np.flatnonzero(tried)[which]] = found
    return verdicts
