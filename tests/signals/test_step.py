"""The step against its defining equations, and its Python and JAX forms against each other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

from hdiff_jax import ConvergenceError, Differentiator, InputError
from hdiff_jax._signals.design.design import Design
from hdiff_jax._signals.differentiate import differentiate
from hdiff_jax._signals.export.c import export_c
from hdiff_jax._signals.running.stream import Stream
from hdiff_jax._signals.running.traced import stepper

RNG = np.random.default_rng(0)
STEPS = RNG.uniform(0.005, 0.015, 300)
T = np.cumsum(STEPS)
NOISY = np.sin(3 * T) + 0.01 * RNG.normal(size=300)
GAPPY = np.where((RNG.random(300) < 0.1) | (T < 0.02), np.nan, NOISY)
CASES = [(n, d) for n in (2, 3, 4, 5) for d in (-1, -0.999, -0.5, 0, 0.2)] + [(2, 0.9)]


def looped(stream, samples, steps):
    return np.array([stream.update(x, h) for x, h in zip(samples, steps, strict=True)])


def backward_euler(diff, samples, h):
    """The n implicit equations, solved for log|e| by bracketing."""
    n, k, p = diff.order, diff.gains, diff.weights[1:] / diff.weights[0]
    inverse = np.linalg.inv(np.eye(n) - h * np.eye(n, k=1))
    z, states = np.append(samples[0], np.zeros(n - 1)), []
    for f in samples:
        miss = (inverse @ z)[0] - f

        def excess(u, miss=miss):
            return np.exp(u) + h * inverse[0] @ (k * np.exp(p * u)) - abs(miss)

        if excess(-1e7) >= 0:
            push = np.eye(n)[-1] * miss / h**n
        else:
            push = np.sign(miss) * k * np.exp(p * brentq(excess, -1e7, 5, xtol=1e-14, maxiter=500))
        z = inverse @ (z - h * push)
        states.append(z)
    return np.array(states)


@pytest.mark.parametrize(("order", "d"), CASES)
@pytest.mark.parametrize("h", [0.01, 0.5])
def test_implicit_step_solves_backward_euler(order, d, h):
    diff = Differentiator(d, L=2, order=order)
    found = looped(Stream(diff), NOISY[:40], [h] * 40)
    expected = backward_euler(diff, NOISY[:40], h)
    np.testing.assert_allclose(found[:, [0, -1]], expected[:, [0, -1]], rtol=1e-8, atol=1e-9)


@pytest.mark.parametrize("d", [-1, -0.5, 0, 0.3])
def test_explicit_step_is_the_papers_euler(d):
    diff, h = Differentiator(d, L=2, order=3), 0.01
    x, expected = np.array([NOISY[0], 0, 0]), []
    for f in NOISY[:60]:
        expected.append(x)
        e, powers = x[0] - f, diff.weights[1:] / diff.weights[0]
        x = x + h * (np.append(x[1:], 0) - diff.gains * np.sign(e) * abs(e) ** powers)
    found = looped(Stream(diff, method="explicit"), NOISY[:60], [h] * 60)
    np.testing.assert_allclose(found, expected, atol=1e-10)


@pytest.mark.parametrize("order", [2, 3, 4, 5, 6])
@pytest.mark.parametrize("d", [-1, -0.3, 0])
def test_polynomials_are_exact_without_lag_or_chatter_even_across_a_gap(order, d):
    polynomial = np.polynomial.Polynomial(0.3 ** np.arange(order), domain=[14, 16])
    t = 0.1 * np.arange(200)
    x = np.where(t > 19.55, np.nan, polynomial(t))
    diff = Differentiator(d, np.poly(-np.ones(order))[1:], L=10)
    found = looped(Stream(diff), x, [0.1] * 200)
    for i in range(order):
        np.testing.assert_allclose(found[-20:, i], polynomial.deriv(i)(t[-20:]), rtol=1e-5)


def test_levant_gives_the_backward_difference_where_explicit_euler_chatters():
    diff, t = Differentiator(-1, (1.5, 1.1), L=2), 0.01 * np.arange(1000)
    implicit = looped(Stream(diff), np.sin(t), [0.01] * 1000)[500:, 1]
    explicit = looped(Stream(diff, method="explicit"), np.sin(t), [0.01] * 1000)[500:, 1]
    np.testing.assert_allclose(implicit, np.diff(np.sin(t))[499:] / 0.01, atol=1e-11)
    assert np.abs(np.diff(explicit)).mean() > 4 * np.abs(np.diff(implicit)).mean()


@pytest.mark.parametrize(("order", "d"), CASES)
def test_errors_decay_at_any_step_size_and_any_sequence_of_them(order, d):
    wild = 10 ** np.random.default_rng(1).uniform(-2, 2, 150)
    for steps in ([1.0] * 150, [1e3] * 150, [1e9] * 150, wild, [30, 0.3] * 75):
        found = looped(Stream(Differentiator(d, order=order)), [1] + [0] * 149, steps)
        # For d > 0 the correction fades with the error, which then falls only like a power of t.
        assert np.abs(found[-10:, 0]).max() < (0.05 if d <= 0 else 1)
        assert np.abs(found[:, 0]).max() < 2


def test_divergence_of_explicit_euler_is_an_error_and_keeps_the_state():
    stream = Stream(Differentiator(0, L=1e3), 1.0, method="explicit")
    with pytest.raises(ConvergenceError, match="use the implicit"):
        stream.process(NOISY)
    assert stream.update(7.0) == (7.0, 0.0)
    with pytest.raises(ConvergenceError, match="use the implicit"):
        looped(stream, NOISY, [1.0] * 300)


@pytest.mark.parametrize("method", ["implicit", "explicit"])
def test_loop_chunks_scan_and_one_call_agree(method):
    diff = Differentiator(-0.4, L=3, order=3)
    expected = looped(Stream(diff, method=method), GAPPY, STEPS)
    stream, cuts = Stream(diff, method=method), [1, 1, 7, 150]
    chunks = map(stream.process, np.split(GAPPY[:-1], cuts), np.split(STEPS[:-1], cuts))
    chunked = np.vstack([*chunks, stream.update(GAPPY[-1], STEPS[-1])])
    init, step = stepper(diff, method=method)
    scanned = jax.lax.scan(lambda state, row: step(state, *row), init(), (GAPPY, STEPS))[1]
    with pytest.warns(UserWarning, match="missing"):
        whole = np.transpose(differentiate(GAPPY, T, diff, derivatives=2, method=method))
    for found in (chunked, scanned, whole):
        np.testing.assert_allclose(found, expected, atol=1e-9)


def test_long_chunks_are_identical_to_one_call():
    x = np.random.default_rng(2).normal(size=70_000)
    stream = Stream(Design(Differentiator(), dt=0.1))
    chunked = np.vstack([stream.process(part) for part in np.split(x, [20_001])])
    np.testing.assert_array_equal(chunked.T, differentiate(x, 0.1, Differentiator()))


@pytest.mark.parametrize("x64", [False, True])
def test_float32_under_vmap_keeps_its_type_and_its_digits_far_from_zero(x64):
    x = (np.array([0, 3e4])[:, None] + NOISY[None]).astype(np.float32)
    diff = Differentiator(-1, L=3, order=3)
    with jax.enable_x64(x64):
        init, step = stepper(diff, 0.01)
        mapped = jax.vmap(lambda x: jax.lax.scan(step, init(x[0]), x)[1])(jnp.asarray(x))
        batched = jax.lax.scan(step, init(x[:, 0]), x.T)[1]
    assert mapped.dtype == batched.dtype == jnp.float32
    np.testing.assert_allclose(batched.swapaxes(0, 1), mapped, atol=1e-3)
    np.testing.assert_allclose(mapped[..., 1], differentiate(x, 0.01, diff, axis=1)[1], atol=1e-3)


@pytest.mark.parametrize("method", ["implicit", "explicit"])
def test_gradients_match_finite_differences_with_missing_samples(method):
    @jax.jit
    @jax.value_and_grad
    def loss(p, x):
        init, step = stepper(Differentiator(p[0], p[1:3], p[3]), p[4], method=method)
        moved = x + p[5] * jnp.arange(len(x))
        return jnp.sum(jax.lax.scan(step, init(), moved)[1][:, 1] ** 2)

    for d in (-0.4, 0.0, 0.3):
        p = np.array([d, 3, 2.5, 4, 0.01, 0.001])
        differences = [
            (loss(p + e, GAPPY)[0] - loss(p - e, GAPPY)[0]) / 2e-8 for e in 1e-8 * np.eye(6)
        ]
        np.testing.assert_allclose(loss(p, GAPPY)[1], differences, rtol=1e-4, atol=1e-3)
    for d in (-1, -0.5, 0.5):
        for x in (GAPPY, np.ones(300)):
            assert np.isfinite(loss(np.array([d, 3, 2.5, 40, 0.01, 0]), x)[1]).all()


def test_traced_step_ignores_a_bad_step_and_bridges_an_infinite_sample():
    init, step = stepper(Differentiator())
    step = jax.jit(step)
    state, x = step(init(0.0), 1.0, 0.1)
    for dt in (0.0, -1.0, np.nan, np.inf):
        np.testing.assert_array_equal(step(state, 5.0, dt)[1], x)
    np.testing.assert_allclose(step(state, np.inf, 0.5)[1], [x[0] + 0.5 * x[1], x[1]])


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda s: s.update(1.0), "give dt"),
        (lambda s: s.update(1.0, 0), "dt must be positive"),
        (lambda s: s.update(np.inf, 1), "infinite"),
        (lambda s: s.update([1, 2], 1), "one number"),
        (lambda s: s.process([1, 2], [1, 0]), "index 1"),
        (lambda s: s.process([[1, 2]], 1), "one-dimensional"),
        (lambda s: Stream("design.json"), "Design.load"),
        (lambda s: Stream(Differentiator(), method="rk4"), "method must be"),
        (lambda s: stepper(Differentiator(), period=0), "period"),
        (lambda s: export_c(Differentiator(), name="a*/b"), "C identifier"),
        (lambda s: export_c(Differentiator(L=1e60), precision="float"), "does not fit"),
    ],
)
def test_mistakes_name_their_cause(call, cause):
    with pytest.raises(InputError, match=cause):
        call(Stream(Differentiator()))
