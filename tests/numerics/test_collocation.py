import mpmath
import numpy as np
from numpy.testing import assert_allclose
from scipy.linalg import expm

from basinax.numerics.collocation import DEGREE, Mesh, condense
from basinax.numerics.periodic_qr import STAGE_TIMES, log_eigenvalues, transitions

SPIRAL = np.array([[-1.0, 4.0], [-3.0, 0.5]])


def test_condensed_collocation_solves_a_linear_system():
    mesh = Mesh(np.linspace(0, 1, 12) ** 1.3)
    blocks = mesh.linearised(np.tile(SPIRAL, (len(mesh) * DEGREE, 1, 1)))
    nodes, links = condense(blocks, np.zeros((len(mesh), 2 * DEGREE, 1)))
    ends = np.concatenate([[1, 2], expm(SPIRAL) @ [1, 2], [1]])
    assert_allclose(links @ ends, 0, atol=1e-11)
    assert_allclose(nodes @ ends, [expm(t * SPIRAL) @ [1, 2] for t in mesh.nodes], atol=1e-7)


def test_a_mesh_adapts_to_a_spike():
    def spike(t):
        return np.exp(3000 * (np.cos(2 * np.pi * (t - 0.3)) - 1))[:, None]

    mesh, places = Mesh.uniform(64), np.linspace(0, 1, 20001)
    for _ in range(8):
        mesh = mesh.adapted(spike(mesh.nodes), 1e-7)
    assert len(mesh) < 100
    assert_allclose(mesh.at(spike(mesh.nodes), places), spike(places), atol=1e-6)


def test_transitions_are_exponentials():
    (step,) = transitions(np.tile(SPIRAL, (1, len(STAGE_TIMES), 1, 1)), np.array([0.2]))
    assert_allclose(step, expm(0.2 * SPIRAL), rtol=1e-10)


def test_eigenvalues_that_span_hundreds_of_decades():
    factors = np.random.default_rng(0).normal(size=(120, 4, 4)) * [30, 1, 0.3, 0.01]
    with mpmath.workdps(900):
        product = mpmath.eye(4)
        for factor in factors:
            product = mpmath.matrix(factor.tolist()) * product
        exact = sorted((float(mpmath.log(abs(value))) for value in mpmath.eig(product)[0]), reverse=True)
    assert exact[0] - exact[-1] > 300 * np.log(10)
    assert_allclose(log_eigenvalues(factors).real, exact, atol=1e-8)
