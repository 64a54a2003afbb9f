from fractions import Fraction

import perturbation
import torch
from references import mp_eigh, tensor

import torch_utp as utp


def bands(*k):
    return perturbation.series(*perturbation.lattice(tensor(k)), order=6)


def assert_series(found, expected):
    torch.testing.assert_close(found, tensor(expected), rtol=1e-12, atol=1e-14)


def oscillator_in_fractions(order):
    """With ψ = exp(−x²/2) Σ tⁿ Σ c[n][j] x²ʲ, Schrödinger's equation is a recursion for c."""
    c, energies = [{0: Fraction(1)}], [Fraction(1, 2)]
    for n in range(1, order + 1):
        new = {}
        for j in range(2 * n, 0, -1):
            known = sum(energies[k] * c[n - k].get(j, 0) for k in range(1, n))
            known += (j + 1) * (2 * j + 1) * new.get(j + 1, 0) - c[n - 1].get(j - 2, 0)
            new[j] = Fraction(known, 2 * j)
        c.append(new)
        energies.append(-new[1])
    return energies


def test_mathieus_series_in_one_batch_with_degenerate_items():
    found = bands(0.25, 0.5, 0.75, 1.0, 0.0)
    for i, k in enumerate([0.25, 0.5, 0.75]):
        for band, s in enumerate([k**2, (2 - k) ** 2]):
            fourth = (5 * s + 7) / (32 * (s - 1) ** 3 * (s - 4))
            assert_series(found[:6, i, band], [s, 0, 1 / (2 * (s - 1)), 0, fourth, 0])
    for band, s in enumerate([-1, 1]):
        assert_series(
            found[:, 3, band], [1, s, -1 / 8, -s / 64, -1 / 1536, s * 11 / 36864, 49 / 589824]
        )
    assert_series(found[::2, 4, 0], [0, -1 / 2, 7 / 128, -29 / 2304])
    assert_series(found[::2, 4, 1], [4, -1 / 12, 5 / 13824, -289 / 79626240])
    assert_series(found[::2, 4, 2], [4, 5 / 12, -763 / 13824, 1002401 / 79626240])


def test_ties_that_split_late_against_mpmath():
    H0, V = perturbation.lattice(tensor([1.0]), waves=6)  # they split at orders 1, 3 and 5
    expected, _ = mp_eigh(utp.taylor(H0[0], V, order=6))
    assert_series(perturbation.series(H0, V, 6)[:, 0], expected.tolist())


def test_the_oscillators_coefficients():
    exact = oscillator_in_fractions(20)
    known = "1/2 3/4 -21/8 333/16 -30885/128 916731/256 -65518401/1024 2723294673/2048"
    assert exact[:8] == [Fraction(c) for c in known.split()]
    assert_series(perturbation.ground_state_series(20), [float(c) for c in exact])
