"""Calls of torch that together reach every rule in the table.

A sample is the text of an expression. Its variables are the letters below, which become the
arguments that vary.
"""

import re

import torch

import torch_utp

SHAPES = {
    "x": (3, 4),
    "y": (3, 4),
    "u": (4,),
    "v": (4,),
    "s": (),
    "p": (3, 4),  # entries in (0, 1)
    "A": (2, 3, 3),
    "B": (2, 3, 2),
    "I": (1, 2, 4, 4),
    "K": (2, 2, 2, 2),
    "G": (2, 3, 3),  # with a dominant, positive diagonal
}

_UNARY = """
    neg reciprocal abs sgn sign frac floor ceil round trunc square clone exp exp2 expm1 sin cos
    tan sinh cosh tanh sigmoid atan asinh erf erfc deg2rad rad2deg angle relu
    nan_to_num sum nansum mean prod max min median var std var_mean std_mean norm t trace tril triu
    diag diag_embed diagonal rot90 flatten unbind sort argsort argmax argmin isnan isinf isfinite
    isposinf isneginf signbit logical_not any all count_nonzero zeros_like ones_like cov corrcoef
"""
_ON_UNIT_INTERVAL = "sqrt rsqrt log log2 log10 log1p asin acos atanh logit erfinv lgamma digamma"
_BINARY = """
    add sub rsub mul div atan2 hypot maximum minimum max min logaddexp copysign complex dist
    fmax fmin logaddexp2 eq ne lt le gt ge isclose logical_and logical_or logical_xor
"""
_ACTIVATIONS = """
    relu6 elu selu celu gelu silu mish softplus softsign tanhshrink logsigmoid leaky_relu hardtanh
    hardsigmoid hardswish hardshrink softshrink glu normalize
"""
_LOSSES = "mse_loss l1_loss smooth_l1_loss huber_loss soft_margin_loss cosine_similarity"

_OTHERS = """
    torch.acosh(1 + p); torch.special.ndtr(x); torch.logit(p, 0.24); torch.polar(p, x)
    torch.lgamma(p - 2); torch.digamma(p - 1); torch.lgamma(30 * p)
    torch.special.ndtri(p); torch.special.xlog1py(x, p); x.logcumsumexp(1)
    F.pdist(x); F.pdist(x, 1)
    torch.linspace(s, 2, 4); torch.linspace(u[0], v[1], 3); torch.logspace(0, s, 3, 2)
    torch.vander(u); torch.vander(u, 1); torch.vander(u, 3, True); torch.addbmm(s, A, B, alpha=2)
    (x * 1).fill_diagonal_(2); x.T.clone().fill_diagonal_(2, wrap=True)
    x + 2; 2 - x; 3 * x; x / 3; 2 / x; x + 1j; torch.add(x, u, alpha=3); s * x; s + u; u / x; x / s
    x**0; x**1; x**5; x**-2; p**2.5; p**x; 2**x; p**s; x ** torch.arange(4); (1j + x) ** 0.5
    p ** torch.tensor([0.5, 2, 70, -1.0]); torch.float_power(p, 1.5); torch.xlogy(x, p)
    x % 0.83; torch.fmod(x, 0.83); (s + 7.1) % (s + 3); x // 0.83
    x.div(0.83, rounding_mode="trunc")
    x.addcmul(y, u, value=2); x.addcdiv(y, p); x.lerp(y, 0.3)
    x.lerp(y, p); torch.heaviside(x, s * 0)
    x.clamp(-1, 1); x.clamp(min=y); x.clamp(-s.abs(), s.abs()); x.clamp_min(0); x.clamp_max(s)
    torch.where(x > 0, x, y); torch.where(x > 0, 1.5, u)
    x.masked_fill(x > 0, 2); x.masked_fill(x > 0, s)
    x.amax(0); x.amin((0, 1), True); x.max(1); x.min(0, keepdim=True); x.median(1); x.topk(2)
    x.sort(dim=0, descending=True, stable=True); x.kthvalue(2, 0); x.cummax(1); x.cummin(0)
    x.sum(1); x.mean(0, True); s.sum(0); x.cumsum(1); x.prod(0); x.prod(1, True); x.cumprod(1)
    x.var(0, correction=0); x.std(1, keepdim=True); x.logsumexp(1); x.diff(); torch.trapezoid(x, u)
    x.softmax(0); x.log_softmax(1); F.softmin(x, 1); F.gelu(x, approximate="tanh")
    F.softplus(x, 2, 1); F.threshold(x, 0.2, 3); F.prelu(x, u); F.elu(x * 1, 0.5, inplace=True)
    x.norm(1); x.norm(3, 0); x.norm(torch.inf, 1); x.norm(-torch.inf); x.norm(0); L.norm(x)
    L.vector_norm(x + 1j * y, dim=1, keepdim=True); L.matrix_norm(A, 1); torch.cdist(x, y)
    F.pairwise_distance(x, y); torch._weight_norm(x, s.expand(3, 1))
    x.view(2, 6); x.T.reshape(-1); x.mT; x[1]; x[:, 1::2]; x[None, ..., -1]; x[[0, 2], [1, 1]]
    x.expand(2, 3, 4); x.permute(1, 0); x[None].squeeze(); x.split(2, 1); x.split([1, 2]); x[...]
    x.unsafe_split(2); x.chunk(2); x.unfold(1, 2, 1); x.narrow(1, 1, 2)
    torch.cat([x, y]); torch.stack([x, y], -1); torch.block_diag(x, y); x.repeat(2, 1); x.flip(0)
    x.roll(1, 1); x.repeat_interleave(2, 0); x.tile(2); torch.meshgrid(u, v, indexing="ij")
    x.index_select(1, i); x.gather(1, i[None]); x.take(i)
    F.embedding(i, x); aten._unsafe_index(x, [i])
    x.index_put((i,), u); x.index_put((i,), s, accumulate=True); x.index_add(0, i, y[:2], alpha=2)
    x.index_copy(0, i, y[:2]); x.index_fill(0, i, 3)
    x.scatter(1, i[None], y[:1, :2]); x.scatter(1, i[None], 2)
    x.scatter_add(1, i[None], y[:1, :2]); x.select_scatter(u, 0, 1); x.slice_scatter(y[:1], 0, 0, 1)
    x.scatter_reduce(0, i[None], y[:1, :2], "mean"); x.aminmax(dim=1)
    x.diagonal_scatter(u[:3]); torch.fill(x, 2); (x * 1).fill_(s); (x * 1).copy_(u); (x * 1).zero_()
    x.to(torch.complex128); x.long(); x.new_zeros(2); x.new_ones(2); x.new_full((2,), 3)
    torch.full_like(x, 2); torch.empty_like(x).fill_(1); x.new_empty(2).fill_(1); x.detach() * 0
    x.new_empty_strided((2,), (1,)).fill_(1); torch.rand_like(x); torch.randn_like(x)
    torch.randint_like(x, 5); torch.searchsorted(u.sort().values, x)
    torch.bucketize(x, u.sort().values)
    x * x.is_same_size(y); aten._reshape_alias(x, (12,), (1,)); aten._unsafe_view(x, (12,))
    x @ y.T; x @ u; u @ x.T; u @ v; A @ B; A @ x; x.T @ A; A.bmm(B); x.mm(y.T); x.mv(u); u.dot(v)
    (u * 1j).vdot(v + 1j); u.outer(v); torch.kron(x, y); torch.tensordot(x, y); torch.inner(x, y)
    torch.einsum("bij,jk,k->bi", A, x, u); torch.einsum("bii", A); L.multi_dot([x, y.T, x])
    torch.addmm(s, x, y.T, beta=2); torch.addmv(s, x, u)
    torch.addr(s, u, v); torch.baddbmm(B, A, B)
    F.linear(x, y, u[:3]); F.bilinear(x[:, :3], y[:, :3], A, s.expand(2)); L.cross(x, y, dim=0)
    L.matrix_power(A, 3); L.vander(u); L.vecdot(x, y)
    F.conv1d(x, A, padding="same"); F.conv2d(I, K, u[:2], 2, 1); F.conv_transpose2d(I, K, groups=2)
    F.conv3d(I[None], K[None, :1]); F.pad(x, (1, 2), value=3); F.pad(I, (1, 1, 2, 0), "reflect")
    F.pad(I, (1, 1, 1, 1), "circular"); torch.constant_pad_nd(x, (1, 0)); F.unfold(I, 2)
    F.fold(x.T, (2, 4), 2); F.pixel_shuffle(I.view(1, 4, 2, 4), 2); F.pixel_unshuffle(I, 2)
    F.channel_shuffle(I, 2); F.avg_pool1d(x, 2); F.avg_pool2d(I, 2); F.avg_pool3d(I, 2)
    F.adaptive_avg_pool1d(x, 3); F.adaptive_avg_pool2d(I, 1); F.adaptive_avg_pool3d(I, 3)
    F.max_pool1d(x, 2); F.max_pool2d(I, 2); F.max_pool3d(I, 2); F.adaptive_max_pool2d(I, 3)
    F.adaptive_max_pool3d(I, 2); F.grid_sample(I, torch.full((1, 1, 1, 2), 0.1), align_corners=True)
    F.interpolate(A, 5); F.interpolate(I, 5)
    F.interpolate(I[None], 3); F.interpolate(A, 5, mode="linear")
    F.interpolate(A, 5, mode="nearest-exact"); F.interpolate(I, 5, mode="nearest-exact")
    F.interpolate(I[None], 3, mode="nearest-exact"); F.interpolate(I, 5, mode="bilinear")
    F.interpolate(I, 5, mode="bicubic"); F.interpolate(I[None], 3, mode="trilinear")
    F.layer_norm(x, (4,), u, v); F.rms_norm(x, (4,), u)
    F.group_norm(x, 2, u, v); F.instance_norm(I)
    F.batch_norm(x, None, None, u, v, training=True)
    F.batch_norm(x, torch.ones(4), torch.ones(4), u)
    F.scaled_dot_product_attention(A, A.cos(), B)
    F.scaled_dot_product_attention(A, A, A, is_causal=True)
    F.scaled_dot_product_attention(A, A, B, torch.ones(3, 3).tril(-1) > 0, scale=0.3)
    F.dropout(x); F.dropout2d(I)
    F.alpha_dropout(x, training=True); torch.native_dropout(x, 0.3, True)
    F.cross_entropy(x[:2], i)
    F.cross_entropy(x, p, label_smoothing=0.1); F.kl_div(x, p, reduction="sum")
    F.nll_loss(I, torch.ones(1, 4, 4).long()); F.binary_cross_entropy(p, x.sigmoid())
    F.binary_cross_entropy_with_logits(x, p)
    L.qr(x); L.qr(B, "complete"); L.qr(A, "r"); L.eigh(A); L.eigh(A, "U"); L.eigvalsh(A)
    L.eigvalsh(A + 1j * (A.tril() - A.mT.triu())); L.qr(x + 1j * y); U.qr(B, positive=True)
    U.eigh(A + A.mT); U.eigvalsh(A=A, UPLO="U")
    U.sqrtm(x @ x.T); U.invsqrtm(x @ x.T); U.logm(x @ x.T); U.powm(x @ x.T, 0.3)
    U.expm(A); U.polar(x); U.spectral_projector(A + A.mT, 0, 2); L.matrix_exp(A)
    U.funm(A + A.mT, torch.sin); U.svd_funm(x, torch.tanh); U.low_rank(x, 1); U.nearest_rotation(G)
    L.solve(G, B); L.solve(G, u[:3]); L.solve_ex(G, B.mT, left=False); L.inv(G); L.det(A)
    torch._linalg_det(G)[0]
    L.slogdet(G); L.slogdet(G + 1j); G.logdet(); L.cholesky(G); L.cholesky(G, upper=True)
    L.solve_triangular(G, B, upper=False); B.cholesky_solve(G); G.cholesky_inverse(upper=True)
    L.lstsq(x.T, u).solution; L.lstsq(x.T, y.T, driver="gels"); L.pinv(x); L.matrix_rank(x)
    L.pinv(u.outer(v), atol=1e-4 * u.norm()); L.pinv(G, hermitian=True); L.svdvals(x); L.cond(G)
    L.svd(x); L.svd(B, False); L.svd(x[:2].T)[1:]; L.svdvals(x + 1j * y); L.matrix_norm(x, "nuc")
    U.solve(G, B); U.solve_triangular(G, B, upper=True); U.inv(G); U.det(A); U.slogdet(G)
    U.cholesky(G + G.mT); U.lstsq(x.T, u); U.pinv(x); U.svd(x); U.svdvals(x); U.qr_pivoted(x)
    U.eigh_generalized(A + A.mT, G + G.mT); U.eigh_generalized_ex(A + A.mT, G + G.mT)
    U.qr_ex(x); U.eigh_ex(A + A.mT)[:3]; U.eigvalsh_ex(A + A.mT); U.svd_ex(x); U.svdvals_ex(x)
    U.sqrtm_ex(x @ x.T); U.invsqrtm_ex(x @ x.T); U.logm_ex(x @ x.T); U.powm_ex(x @ x.T, 0.3)
    U.expm_ex(A); U.polar_ex(x); U.spectral_projector_ex(A + A.mT, 0, 2); U.cholesky_ex(G + G.mT)
    U.solve_ex(G, B); U.solve_triangular_ex(G, B, upper=True); U.inv_ex(G); U.slogdet_ex(G)
    U.lstsq_ex(x.T, u); U.pinv_ex(x); U.qr_pivoted_ex(x); U.null_space_ex(x)
    torch.fft.fft(x); torch.fft.irfft(torch.fft.rfft(x) ** 2); torch.fft.ifft2(x + 1j * y).abs()
    torch.fft.fftshift(x); torch.fft.hfft(x + 1j * y)
    (x + 1j * y).conj().imag; (x + 1j * y).angle()
    torch.view_as_complex(B); (x + 1j * y).conj_physical(); (x + 1j * y).sgn(); (x + 1j * y).var()
    (x + 1j * y).log(); (x + 1j * y).tanh(); (x + 1j * y).asin()
    (x + 1j * y).acosh(); (x + 1j * y).asinh()
    I.flatten().stft(8, window=window, return_complex=True).square().istft(8, window=window)
    x.sinc(); S.log_ndtr(5 * x); S.erfcx(2 * x); S.entr(p); p.polygamma(0); p.polygamma(2)
    S.zeta(2.5, p); (p + 2).mvlgamma(3); torch.igamma(window[:4] + 1, p)
    torch.igammac(i[:1] / 3, p)
    x.i0() + S.i1(x) + S.i0e(x) * S.i1e(x) + S.modified_bessel_i0(x) * S.modified_bessel_i1(x)
    S.bessel_j0(x) + S.bessel_j1(x) * S.spherical_bessel_j0(x); S.bessel_y0(p) * S.bessel_y1(p)
    S.modified_bessel_k0(p) / S.modified_bessel_k1(p)
    S.scaled_modified_bessel_k0(p) / S.scaled_modified_bessel_k1(p)
    x.frexp(); x.ldexp(y); x.nextafter(y); x.nanmedian(); x.nanmedian(1); x.mode()
    x.renorm(2, 0, 1.5); x.put(i, u[:2]); x.as_strided((2, 2), (1, 3), 1)
    x.as_strided_scatter(u[:2], (2,), (3,))
    torch.as_strided_copy(x, (2,), (3,))
    torch.narrow_copy(torch.t_copy(torch.alias_copy(x)), 0, 1, 2)
    torch.split_copy(torch.permute_copy(torch.expand_copy(x, (2, 3, 4)), (2, 0, 1)), 3)
    torch.unbind_copy(torch.squeeze_copy(torch.unsqueeze_copy(torch.view_copy(x, (6, 2)), 0)))
    torch.split_with_sizes_copy(torch.select_copy(torch.unfold_copy(x, 1, 2, 1), 0, 1), [1, 2])
    torch.view_as_real_copy(torch.view_as_complex_copy(B)); torch.detach_copy(x) * 0
    torch.slice_copy(torch.transpose_copy(x, 0, 1), 0, 1)
    x.scatter_reduce(0, j, y, "prod"); x.scatter_reduce(0, j, y, "amax", include_self=False)
    x.index_reduce(0, j[:, 0], y, "amin"); F.embedding_bag(j, x, mode="max")
    F.embedding_bag(j, x, mode="sum", per_sample_weights=y, padding_idx=0)
    F.grid_sample(I, B[None], align_corners=True)
    F.grid_sample(I, B[None], "bicubic", "reflection", False)
    torch.grid_sampler_2d(I, B[None], 0, 1, False)
    torch.grid_sampler_3d(I[None], A[None, None], 0, 0, True)
    F.affine_grid(B.mT, (2, 1, 2, 2), False); F.interpolate(I, 3, mode="bilinear", antialias=True)
    F.interpolate(I, 3, mode="bicubic", antialias=True)
    F.max_unpool2d(*F.max_pool2d(I, 2, return_indices=True), 2)
    F.max_unpool3d(*F.max_pool3d(I, 2, return_indices=True), 2)
    aten.fractional_max_pool2d(I, (2, 2), (2, 2), I.new_full((1, 2, 2), 0.3))
    aten.fractional_max_pool3d(I[None], (1, 1, 1), (1, 2, 2), I.new_full((1, 1, 3), 0.3))
    torch.native_layer_norm(x, (4,), u, v, 0.1); torch.native_group_norm(x, u, v, 3, 4, 1, 2, 0.1)
    torch.native_batch_norm(x, u, v, None, None, True, 0.1, 0.1)
    F.multi_margin_loss(x[:2], i); F.multilabel_margin_loss(u, j[0] - 1)
    aten._softmax_backward_data(x, p, 1, x.dtype); aten.native_dropout_backward(x, j > 0, 2)
    aten._unsafe_masked_index(x, j[:2] > 0, [i], 1)
    aten._unsafe_masked_index_put_accumulate(x, j[:2] > 0, [i], y[:2])
    aten.silu_backward(x, y) + aten.mish_backward(x, y)
    aten.native_group_norm_backward(y, x, p[:, :2] * 1, p[:, 2:] * 1, u, 3, 4, 1, 2, [True] * 3)
    L.eigvals(A); L.eig(A)[1] ** 2; L.lu(x); L.lu(x.T); L.lu_solve(*L.lu_factor(A), B)
    L.lu_solve(*L.lu_factor(A + 1j), B.mT + 1j, left=False); B.triangular_solve(G, transpose=True)
    L.householder_product(x.T, u[:2]); torch.ormqr(x.T, u[:3], y, False, True)
"""

# Gradients that the function takes itself, each in its first variable.
_GRADIENTS = """
    x[1, 1:].tanh() * x.diagonal().sigmoid() + F.embedding(i, x).unfold(1, 3, 1).sum(1)
    x.relu() + F.leaky_relu(x) + F.hardtanh(x) + F.hardsigmoid(x)
    F.hardshrink(x) + F.softshrink(x)
    F.softplus(x) + F.elu(x) + F.gelu(x) + F.hardswish(x) + F.logsigmoid(x) + F.prelu(x, u)
    F.glu(x).log_softmax(1) + F.mse_loss(x, y) + F.smooth_l1_loss(x, y) + F.huber_loss(x, y)
    F.nll_loss(x[:2], i) * F.nll_loss(x[None, :, :2, None], i[None, :, None])
    F.batch_norm(F.group_norm(F.layer_norm(x, (4,), u), 1), None, None, training=True)
    F.avg_pool2d(I, 2) + F.max_pool2d(I, 2) + F.avg_pool3d(I, 2) + F.max_pool3d(I, 2)
    F.adaptive_avg_pool2d(I, 2) + F.adaptive_max_pool2d(I, 2) + F.adaptive_max_pool3d(I, 2)
    F.pad(F.pad(F.pad(A, (1, 1), "reflect"), (1, 0) * 2, "reflect")[None], (1, 0) * 3, "reflect")
    F.pad(F.pad(A, (1, 1), "replicate"), (1, 0) * 2, "replicate")
    F.pad(F.adaptive_avg_pool3d(I, 2), (1, 0) * 3, "replicate")
    F.interpolate(F.interpolate(F.interpolate(A, 4)[None], 2)[None], 3)
    F.interpolate(F.interpolate(A, 4, mode="linear")[None], 2, mode="bilinear")
    F.interpolate(F.interpolate(I, 2, mode="bicubic")[None], 3, mode="trilinear")
    F.conv2d(I, K, I[0, :, 0, 0]) + F.conv2d(I.floor(), I[0, :, :2, :2].expand(2, 2, 2, 2))
    torch.cdist(x, y) + torch.cdist(x, y, 3) + torch.cdist(x, y, 2, "use_mm_for_euclid_dist")
    torch._weight_norm(x, s.expand(3, 1))
    L.det(G) / 50 + L.slogdet(G)[1] + L.solve(G, u[:3]).sum(-1)
    L.eigvalsh(x @ x.T) + L.svdvals(x)
"""

# vmap cannot run these. Most read values in Python, or have results whose shape depends on values.
_VALUE_DEPENDENT = """
    x[x > 0]; x.masked_select(x > 0); x.nonzero(); x.masked_scatter(x > 0, y); x * bool(s)
    x * torch.equal(x, y); x * torch.allclose(x, y); U.null_space(x)
    F.rrelu(x); torch.normal(x, 1) * 0; p.bernoulli(); torch.poisson(p); p.multinomial(2)
"""


def _expressions(text):
    return [part.strip() for part in re.split("[;\n]", text) if part.strip()]


def _variables(text):
    return [name for name in SHAPES if re.search(rf"(?<![\w.]){name}\b", text)]


def _gradient(text):
    name = _variables(text)[0]
    return f"torch.func.grad(lambda {name}: ({text}).sin().sum())({name})"


VALUE_DEPENDENT = _expressions(_VALUE_DEPENDENT)
SAMPLES = [
    *(f"torch.{name}(x)" for name in _UNARY.split()),
    *(f"torch.{name}(p)" for name in _ON_UNIT_INTERVAL.split()),
    *(f"torch.{name}(x, u)" for name in _BINARY.split()),
    *(f"F.{name}(x)" for name in _ACTIVATIONS.split()),
    *(f"F.{name}(x, y)" for name in _LOSSES.split()),
    *_expressions(_OTHERS),
    *map(_gradient, _expressions(_GRADIENTS)),
    *VALUE_DEPENDENT,
]


def compile_sample(text):
    """The function that a sample stands for, and the coefficients of a cubic for each argument."""
    names = _variables(text)
    scope = {
        "torch": torch,
        "aten": torch.ops.aten,
        "F": torch.nn.functional,
        "L": torch.linalg,
        "S": torch.special,
        "U": torch_utp.linalg,
        "window": torch.arange(1, 9) / 8,
        "i": torch.tensor([2, 0]),
        "j": torch.tensor([[2, 1, 0, 0], [2, 0, 1, 0], [1, 1, 0, 0]]),
    }
    expression = eval(f"lambda {', '.join(names)}: {text}", scope)

    def function(*args):
        if re.search("rand|dropout|bernoulli|poisson|multinomial", text):
            torch.manual_seed(1)  # to make it one function
        return expression(*args)

    return function, [_cubic(name) for name in names]


def _cubic(name):
    """Coefficient 0 is a shuffled grid, away from ties and kinks. The rest move it slowly."""
    shape = torch.Size(SHAPES[name])
    seed = list(SHAPES).index(name)
    generator = torch.Generator().manual_seed(seed)
    options = {"generator": generator, "device": "cpu"}
    grid = (torch.randperm(shape.numel(), **options) + 0.2 + 0.065 * seed) / shape.numel()
    start = 0.1 + 0.8 * grid if name == "p" else 2.7 * grid - 1.3
    if name == "G":
        start = start + 4 * torch.eye(3, device="cpu").repeat(2, 1).flatten()
    rest = torch.rand(3, *shape, **options) - 0.5
    return torch.cat([start.view(1, *shape), rest]).to(torch.get_default_device())
