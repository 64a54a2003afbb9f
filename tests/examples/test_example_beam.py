import beam
import pytest
import torch


def test_the_load_is_that_of_the_solution():
    x = torch.linspace(0, 1, 9, dtype=torch.float64)
    for fourth in beam.by_taylor_mode, beam.by_autograd:
        left = fourth(beam.exact, x) + beam.STIFFNESS * beam.exact(x)
        torch.testing.assert_close(left, beam.load(x))


def test_both_ways_train_alike():
    ours, theirs = (beam.train(way, 5)[0] for way in (beam.by_taylor_mode, beam.by_autograd))
    assert ours == pytest.approx(theirs, rel=1e-3)


def test_it_finds_the_deflection():
    assert beam.train(beam.by_taylor_mode, 150)[0] < 0.01
