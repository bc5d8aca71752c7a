"""Events in each kind of file."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from support import model_from, with_events

import basinax as bx
from basinax.models.toml_file import read_toml, write_toml
from basinax.models.xppaut import read_xppaut

FILE = '[equations]\nx = "-x"\n[parameters]\nT = 2\n[start]\nx = 1\n[[events]]\n'


def test_every_key_is_written_and_read_again():
    text = FILE + 'every = "T"\nfirst = 0.5\nset = { x = "x + 1" }\n[[events]]\nat = [1, "2*T"]\nset.x = 0\n'
    text += '[[events]]\nwhen = "x < 0.1"\nset = { x = 1 }\ndelay = "T"\npriority = 2\n'
    model = read_toml(text + "fires_at_start = true\npersistent = false\nvalues_at_trigger = true", "")
    again = read_toml(written := write_toml(model), "")
    assert write_toml(again) == written and not again.events[2].persistent and len(again.events[1].at) == 2
    assert_allclose(
        bx.simulate(again.set(T=3), times=[0.5, 1, 3.5])["state"].T, [[np.exp(-0.5) + 1, 0, 1]], 1e-7
    )


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("set.x = 0", "event 1: An event needs exactly one of"),
        ("evry = 1\nset.x = 0", "Did you mean 'every'"),
        ("every = 1", "'set' must map states"),
        ("every = 0\nset.x = 0", "positive"),
        ('every = "x"\nset.x = 0', "follow the parameters"),
        ("at = []\nset.x = 0", "at least one time"),
        ("at = 1\nfirst = 1\nset.x = 0", "goes with 'every'"),
        ("at = 1\nset.T = 0", "make it a state"),
        ("at = 1\nset.y = 0", "Unknown state 'y'"),
        ('when = "x < k"\nset.x = 0', "event 1: Unknown name 'k'"),
        ('when = "x <"\nset.x = 0', "Syntax error in 'when'"),
    ],
)
def test_a_bad_event_is_refused_with_its_cause(text, message):
    with pytest.raises(bx.InputError, match=message):
        read_toml(FILE + text, "")


def test_an_interval_is_checked_for_each_sample():
    with pytest.raises(bx.InputError, match="interval must be positive"):
        bx.simulate(read_toml(FILE + 'every = "T"\nset.x = 0', ""), bx.points(T=[1, 0]), [1])


def test_another_event_is_another_job(tmp_path):
    one, two = (
        with_events(model_from("x = 0", [1]), bx.Event(at=1, set=lambda t, y, p, k=k: k * y)) for k in (2, 3)
    )
    assert (
        bx.simulate(one, times=[2], out=tmp_path)["state"] == 2 and bx.simulate(two, times=[2])["state"] == 3
    )
    with pytest.raises(bx.InputError, match="model"):
        bx.simulate(two, times=[2], out=tmp_path)


def test_global_flags_have_xppauts_meaning():
    """The values are XPPAUT 6.11's: states are set in turn, and a level that starts at zero has not crossed it."""
    text = "a'=0\nb'=0\nc'=0\nx'=1\npar k=1\ninit a=1,b=2\nglobal 1 x-0.5 {a=b;b=a}\nglobal 0 t {x=0.1}\n"
    text += "global 1 t {c=c+1}\nglobal -1 {0.7-X} {K=3*k;out_put=1}\nglobal 1 (x-0.3)*heav(t-0.6) {c=c+10}"
    assert_allclose(bx.simulate(read_xppaut(text, ""), times=[1])["state"][0], [2, 2, 0, 1.1, 3])


def test_an_sbml_event_keeps_the_amounts_in_a_volume_that_it_changes(tmp_path):
    math = '<math xmlns="http://www.w3.org/1998/Math/MathML">{}</math>'.format
    time = '<csymbol definitionURL="http://www.sbml.org/sbml/symbols/time">t</csymbol>'
    (
        tmp_path / "m.xml"
    ).write_text(f"""<sbml xmlns="http://www.sbml.org/sbml/level3/version2/core" level="3" version="2">
    <model><listOfCompartments><compartment id="V" size="1" constant="false"/></listOfCompartments>
    <listOfSpecies><species id="S" compartment="V" initialConcentration="6" hasOnlySubstanceUnits="false"
    boundaryCondition="false" constant="false"/></listOfSpecies>
    <listOfEvents><event useValuesFromTriggerTime="true">
    <trigger initialValue="true" persistent="true">{math(f"<apply><geq/>{time}<cn>2</cn></apply>")}</trigger>
    <delay>{math("<cn>1</cn>")}</delay>
    <listOfEventAssignments><eventAssignment variable="V">{math(time)}</eventAssignment></listOfEventAssignments>
    </event></listOfEvents></model></sbml>""")
    assert_allclose(
        bx.simulate(bx.load(tmp_path / "m.xml"), times=[2.9, 3], derived="S")["derived"].T, [[6, 3]]
    )
