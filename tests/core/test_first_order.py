"""A second derivative is right or raises."""

import jax
import pytest
from jax import lax

import hdiff_jax as hd
from hdiff_jax._core.tracing.first_order import first_order_only


def product(a, b):
    a, b = first_order_only("product", (a, b))
    return a * a * b


def looped(a, b):
    return lax.scan(lambda total, _: (total + product(a, b), None), 0.0, length=1)[0]


def batched(a, b):
    return jax.vmap(product, (0, None))(a * jax.numpy.ones(1), b)[0]


@pytest.mark.parametrize("function", [product, jax.jit(product), looped, batched])
@pytest.mark.parametrize("inner", [jax.grad, jax.jacfwd])
@pytest.mark.parametrize("outer", [jax.grad, jax.jacfwd])
def test_only_first_derivatives_pass(function, inner, outer):
    assert inner(function, (0, 1))(3.0, 2.0) == (12, 9)
    for second in 0, 1:
        with pytest.raises(hd.InputError, match="product has first derivatives only"):
            outer(inner(function), second)(3.0, 2.0)

    def weighted_slope(weight):
        return inner(lambda a: weight * function(a, 2.0))(3.0)

    assert outer(weighted_slope)(5.0) == 12


def test_search_gain_refuses_a_second_derivative():
    def gamma(L):
        return hd.search_gain(hd.Differentiator(L=L), hd.lyapunov(1, 16.72)).gamma_hat

    for second in jax.grad(jax.grad(gamma)), jax.hessian(jax.jit(gamma)):
        with pytest.raises(hd.InputError, match="first derivatives only"):
            jax.eval_shape(second, 2.0)
