"""TF32 and bfloat16 products, emulated: while the setting is on, factors are rounded to 10 bits."""

import threading
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from types import SimpleNamespace

import pytest
import torch
from transform_samples import CASES, Case, close, general, symmetric

import torch_utp
from torch_utp._runtime.backends import choice
from torch_utp._runtime.precision import in_full_precision

LEVELS = [("generic", "all"), *((b, op) for b in ("cuda", "mkldnn") for op in ("all", "matmul"))]
get, put = torch._C._get_fp32_precision_getter, torch._C._set_fp32_precision_setter
cuda, mkldnn = torch.backends.cuda.matmul, torch.backends.mkldnn.matmul


def reset():
    torch.set_float32_matmul_precision("highest")
    for level in LEVELS:
        put(*level, "none")


@pytest.fixture(autouse=True)
def _default_settings():
    yield
    reset()


def rounded(X):
    if X.dtype == torch.complex64:
        return torch.complex(rounded(X.resolve_conj().real), rounded(X.resolve_conj().imag))
    if X.dtype != torch.float32:
        return X
    return ((X.resolve_neg().view(torch.int32) + 0x1000) & ~0x1FFF).view(torch.float32)


@pytest.fixture
def emulated():
    """Steps in just above the device's kernels, so that it sees every product in every thread."""
    key = torch._C.DispatchKey.BackendSelect

    def product(op, keys, *args, **kwargs):
        *rest, A, B = args
        if (cuda if A.is_cuda else mkldnn).fp32_precision in ("tf32", "bf16"):
            A, B = rounded(A), rounded(B)
        return op.redispatch(keys.remove(key), *rest, A, B, **kwargs)

    with torch.library._scoped_library("aten", "IMPL") as library:
        for name in "mm", "bmm", "addmm", "addmm_", "baddbmm", "baddbmm_", "addmv", "addmv_", "mv":
            packet = getattr(torch.ops.aten, name)
            for overload in {"default", "out"} & set(packet.overloads()):
                op = getattr(packet, overload)
                library.impl(op, partial(product, op), "BackendSelect", with_keyset=True)
        with choice.forced("blocked"):
            yield


def test_the_products_of_the_program_follow_its_setting(emulated):
    A = torch.randn(2, 8, 8)
    exact = A @ A
    torch.set_float32_matmul_precision("high")
    torch_utp.qr(A)
    assert 1e-4 < (A @ A - exact).abs().max() < 1e-1


def test_a_pair_that_splits_at_order_two(emulated):
    N = 65
    Q = torch.linalg.qr(torch.randn(N, N, dtype=torch.float64)).Q
    w = torch.stack([torch.arange(N) / 8, torch.randn(N), torch.randn(N)]).double()
    w[:, :2] = torch.tensor([[-1, -1], [1, 1], [-1, 1]])
    A = ((Q * w.unsqueeze(1)) @ Q.mT).float()
    torch.set_float32_matmul_precision("high")
    close(torch_utp.eigh_ex(A)[0], w.float(), 1e-3)
    close(torch_utp.eigvalsh(A), w.float(), 1e-3)


def definite(function):
    return Case(lambda A: function((A + A.mH) / 2), symmetric, (3, 3))


def program(function):
    return lambda A: torch_utp.jet(function, A)


OTHERS = {
    **{
        name: Case(getattr(torch_utp, name), general, (3, 3))
        for name in ("inv", "det", "slogdet", "expm", "polar", "svdvals", "qr_pivoted")
    },
    **{name: Case(getattr(torch_utp, name), general, (4, 2)) for name in ("svd", "pinv")},
    **{
        name: definite(getattr(torch_utp, name))
        for name in ("cholesky", "sqrtm", "invsqrtm", "logm")
    },
    "powm": definite(lambda A: torch_utp.powm(A, 0.3)),
    "eigh_generalized": definite(lambda A: torch_utp.eigh_generalized(torch_utp.inv(A), A)),
    "solve": Case(lambda A: torch_utp.solve(A, A.cos()), general, (3, 3)),
    "lstsq": Case(lambda A: torch_utp.lstsq(A, A.cos()).solution, general, (4, 2)),
    "jet_qr": Case(program(torch.linalg.qr), general, (4, 2)),
    "jet_svd": Case(program(torch.linalg.svd), general, (4, 2)),
}


@pytest.mark.parametrize("name", CASES | OTHERS)
def test_every_pass_ignores_the_setting(name, emulated):
    case = (CASES | OTHERS)[name]
    A = case.input(2, D=3)
    A = A.to(torch.complex64 if A.is_complex() else torch.float32)

    def passes():
        X = A.clone().requires_grad_()
        (first,) = torch.autograd.grad(case.loss(X), X, create_graph=True)
        (second,) = torch.autograd.grad(first, X, A)
        return torch.func.jvp(case.vector, (A,), (A.flip(0),)), first, second

    expected = passes()
    torch.set_float32_matmul_precision("medium")
    close(passes(), expected, 1e-6)


def test_a_compiled_graph_ignores_the_setting(emulated):
    A = general(2, 4, 3).float()
    expected = torch_utp.qr(A)
    torch.set_float32_matmul_precision("high")
    close(torch.compile(torch_utp.qr, backend="aot_eager", fullgraph=True)(A), expected, 1e-6)


def attempt(read):
    try:
        return read()
    except RuntimeError:
        return "mixed"


def older():
    return attempt(torch.get_float32_matmul_precision), attempt(lambda: cuda.allow_tf32)


def fingerprint():
    """The settings, and which of them follow the level above. This changes them."""
    seen = [older(), [get(*level) for level in LEVELS]]
    for level in LEVELS[0], LEVELS[1], LEVELS[3]:
        for value in "tf32", "ieee":
            put(*level, value)
            seen.append([get(*level) for level in LEVELS])
    return seen


SETTINGS = {
    "high": lambda: torch.set_float32_matmul_precision("high"),
    "medium": lambda: torch.set_float32_matmul_precision("medium"),
    "allow_tf32": lambda: setattr(cuda, "allow_tf32", True),
    "cuda": lambda: setattr(cuda, "fp32_precision", "tf32"),
    "mkldnn": lambda: setattr(mkldnn, "fp32_precision", "bf16"),
    "generic": lambda: setattr(torch.backends, "fp32_precision", "tf32"),
    "backends": lambda: [put(backend, "all", "tf32") for backend in ("cuda", "mkldnn")],
    "all_levels": lambda: [put(*level, "tf32") for level in LEVELS],
    "exception": lambda: (put("generic", "all", "ieee"), put("cuda", "matmul", "tf32")),
    "mixed": lambda: (SETTINGS["medium"](), put("mkldnn", "matmul", "none")),
}


@pytest.mark.parametrize("library", ["cuda", "mkldnn"])
@pytest.mark.parametrize("setting", SETTINGS)
def test_the_setting_is_suspended_and_comes_back_exactly(setting, library):
    SETTINGS[setting]()
    readable, expected = "mixed" not in older(), fingerprint()
    reset()
    SETTINGS[setting]()

    @in_full_precision
    def kernel(X):
        assert get(library, "matmul") in ("none", "ieee")
        assert not readable or "mixed" not in older()
        raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        kernel(SimpleNamespace(is_cuda=library == "cuda"))
    assert fingerprint() == expected


def test_a_kernel_that_outlasts_that_of_another_thread():
    torch.set_float32_matmul_precision("high")
    X, started, finished = torch.ones(1, device="cpu"), threading.Event(), threading.Event()

    @in_full_precision
    def second(X):
        started.set()
        assert finished.wait(60)
        return mkldnn.fp32_precision

    @in_full_precision
    def first(X):
        future = pool.submit(second, X)
        assert started.wait(60)
        return future

    with ThreadPoolExecutor(1) as pool:
        future = first(X)
        finished.set()
        assert future.result() == "ieee"
    assert mkldnn.fp32_precision == "tf32"


def test_a_setting_made_during_a_kernel_stays():
    torch.set_float32_matmul_precision("high")
    in_full_precision(lambda X: SETTINGS["medium"]())(SimpleNamespace(is_cuda=True))
    assert older() == ("medium", True) and mkldnn.fp32_precision == "bf16"
