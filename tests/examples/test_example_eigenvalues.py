import eigenvalues
import torch
from references import paper_example, tensor

import torch_utp as utp


def test_matrix_and_eigenvalues_are_the_papers():
    delta = tensor(0.25)
    A, w = paper_example(0.25)
    found = utp.jet(lambda x: eigenvalues.matrix(x, delta), tensor([1, 1, 0, 0, 0]))
    torch.testing.assert_close(found, A, rtol=0, atol=1e-13)
    torch.testing.assert_close(eigenvalues.expand(delta)[1], w, rtol=0, atol=1e-14)


def test_a_tie_that_splits_at_the_third_order():
    recovered, _ = eigenvalues.expand(tensor(0.0))
    torch.testing.assert_close(recovered, paper_example(0.0)[1], rtol=0, atol=1e-13)


def test_error_against_delta():
    delta = torch.logspace(-16, -0.25, 127, dtype=torch.float64)
    error = eigenvalues.errors(delta).amax(0)
    assert error[:, [0, 3]].max() < 1e-13
    assert error[:, [1, 2]].max() < 1e-10
    assert error[delta > 1e-7].max() < 1e-13


def test_the_papers_threshold_gives_the_papers_jump():
    delta = tensor([1e-12, 1e-8, 9e-8, 1.1e-7])
    error = eigenvalues.errors(delta, rtol=1e-7 / 2)[..., 1].amax(0)
    assert (error[:3] < delta[:3]).all() and (error[:3] > delta[:3] / 100).all()
    assert error[3] < 1e-13
