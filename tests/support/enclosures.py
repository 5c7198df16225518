"""For comparing Arb's enclosures with values that mpmath computes from the definitions."""

import itertools
import math

import mpmath as mp
from flint import arb


def exact(x):
    mantissa, exponent = x.man_exp()
    return mp.ldexp(int(mantissa), int(exponent))


def ends(ball):
    """The ends of a ball, moved out by the error of mpmath's difference quotients."""
    if not ball.is_finite():
        return -mp.inf, mp.inf
    radius = exact(ball.rad()) + mp.mpf("1e-24")
    return exact(ball.mid()) - radius, exact(ball.mid()) + radius


def holds(ball, value):
    low, high = ends(ball)
    return low <= value <= high


def spow(x, p):
    return mp.sign(x) * abs(x) ** p


def random_interval(rng, anchors):
    """An interval of any width that starts at, ends at or crosses one of the anchors."""
    width, anchor = 10 ** (-7 * rng.random() ** 2), rng.choice(anchors)
    share = rng.choice([0, 1, rng.random()])
    return anchor - share * width, anchor + (1 - share) * width


def monomials(order, degree):
    """Exponents, and weights, from (m, 0, …) downwards."""
    powers = [k for k in itertools.product(range(degree, -1, -1), repeat=order) if sum(k) == degree]
    ways = [math.factorial(degree) // math.prod(map(math.factorial, k)) for k in powers]
    return list(zip(powers, map(mp.sqrt, ways), strict=True))


def extended(phi, scales, r, degree):
    """The homogeneous function that is φ(u) at scales·u, near that surface."""

    def V(e):
        z = [x / scale for x, scale in zip(e, scales, strict=True)]
        unit = lambda rho: [x / rho**weight for x, weight in zip(z, r, strict=True)]  # noqa: E731
        rho = mp.findroot(lambda rho: mp.fdot(unit(rho), unit(rho)) - 1, (1, 1 + 1e-9))
        return rho**degree * phi(unit(rho))

    return V


def jet_of(V, e):
    h, value = mp.mpf("1e-50"), V(e)
    moved = ([x + h * (i == j) for j, x in enumerate(e)] for i in range(len(e)))
    return e, value, [(V(x) - value) / h for x in moved]


def unit_vector(s, t=None):
    if t is None:
        return [mp.cospi(s), mp.sinpi(s)]
    return [mp.cospi(s), mp.sinpi(s) * mp.cospi(t), mp.sinpi(s) * mp.sinpi(t)]


def inside(rng, box):
    """A corner or an inner point, and its τ."""
    taus = [mp.mpf(rng.choice([-1, 1, rng.uniform(-1, 1)])) for _ in box]
    point = [(a * (1 - tau) + b * (1 + tau)) / 2 for (a, b), tau in zip(box, taus, strict=True)]
    return point, [arb(float(tau)) for tau in taus]


def random_storage(rng, order, storage):
    scales = [rng.uniform(0.5, 3) for _ in range(order)]
    if storage == "polynomial":
        terms = monomials(order, rng.choice([2, 4, 10]))
        c = [rng.uniform(-1, 1) for _ in terms]
        return {"scales": scales, "coefficients": c}, lambda u: mp.fsum(
            a * weight * mp.fprod(map(pow, u, k)) for a, (k, weight) in zip(c, terms, strict=True)
        )
    n = order  # It is neither even nor homogeneous.
    operations = [["mul", 0, n - 1], ["sin", n], ["power", 1, "3/2"], ["add", n + 1, n + 2]]

    def phi(u):
        e = [x * scale for x, scale in zip(u, scales, strict=True)]
        return mp.sin(e[0] * e[-1]) + spow(e[1], 1.5)

    return {"scales": scales, "operations": operations}, phi
