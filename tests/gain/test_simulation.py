import math

import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy.integrate import solve_ivp

from hdiff_jax import ConvergenceError, Differentiator, InputError
from hdiff_jax._gain.simulation import simulate
from hdiff_jax._plots.simulation import plot_simulation

SHORT = {"duration": 2.0, "noise_amplitude": 0.01, "noise_frequency": 20.0}


@pytest.mark.parametrize(("kappa", "classical"), [(1, 0.1597), (2, 0.2258)])
def test_the_papers_quotients(hdiff_json, kappa, classical):
    result = hdiff_json("simulate", "--L", 1.05, "--kappa", kappa)
    assert result["ratio_l2"] == pytest.approx(classical, abs=5e-5)
    assert result["ratio_l2h"] == pytest.approx(0.9158, abs=5e-5)
    assert result["rms_error"] / kappa == pytest.approx(0.0141, abs=5e-5)


@pytest.mark.parametrize(("order", "d", "output"), [(2, -0.5, 1), (3, 0.2, 1), (4, -0.2, 0)])
def test_agrees_with_the_differentiator_run_on_the_signal_itself(order, d, output):
    diff = Differentiator(d, order=order)
    run = simulate(diff, output=output, **SHORT)
    r, i = diff.weights, np.arange(order + 1)

    def derivatives(t):
        return (-0.5 * (0.5j) ** i * np.exp(0.5j * t)).imag

    def field(t, state):
        x, f, noise = state[:order], derivatives(t), 0.01 * math.sin(20 * t)
        w = x[0] - (f[0] - noise)
        rates = np.append(x[1:], 0) - diff.gains * np.sign(w) * abs(w) ** (r[1:] / r[0])
        supplied = abs(noise) ** (2 / r[0]) + abs(f[-1]) ** (2 / r[-1])
        return [*rates, abs(x[output] - f[output]) ** (2 / r[output]), supplied]

    start = [*(run.errors[0] + derivatives(0)[:-1]), 0, 0]
    end = solve_ivp(field, (0, 2), start, rtol=1e-8, atol=1e-11).y[:, -1]
    assert run.errors[-1] == pytest.approx(end[:order] - derivatives(2)[:-1], abs=1e-4)
    assert run.ratio_l2h == pytest.approx(math.sqrt(end[-2] / end[-1]), rel=2e-3)


@pytest.mark.parametrize(("silent", "sign"), [("amplitude", 1), ("noise_amplitude", -1)])
@pytest.mark.parametrize("d", [-0.5, 0.3])
def test_dilation_changes_only_the_classical_quotient(d, silent, sign):
    options = SHORT | {silent: 0}
    plain, dilated = (simulate(Differentiator(d), kappa=k, **options) for k in (1, 5))
    assert dilated.ratio_l2 / plain.ratio_l2 == pytest.approx(5 ** (sign * d))
    assert dilated.ratio_l2h == pytest.approx(plain.ratio_l2h)


@pytest.mark.parametrize(
    ("diff", "cause"),
    [
        (Differentiator(0, L=1e5), "diverge"),
        (Differentiator(-0.5, (1, 1, 5)), "unstable"),
        (Differentiator(-0.5, L=1e5), "Euler"),
    ],
)
def test_a_run_that_means_nothing_is_an_error(diff, cause):
    with pytest.raises(ConvergenceError, match=cause):
        simulate(diff, **SHORT)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kappa": 0}, "kappa"),
        ({"kappa": 1e300, "duration": 1}, "overflows"),
        ({"step": 1e-9}, "10,000,000"),
        ({"step": 0.01}, "cannot sample"),
        ({"duration": 1e-6}, "duration"),
        ({"output": 2}, "output"),
        ({"amplitude": 0, "noise_amplitude": 0}, "no input"),
        ({"amplitude": math.nan}, "finite"),
        ({"initial_error": (1, 2, 3)}, "2 numbers"),
    ],
)
def test_bad_input_names_its_cause(options, cause):
    with pytest.raises(InputError, match=cause):
        simulate(Differentiator(), **options)


def test_the_plot_keeps_the_extremes():
    run = simulate(Differentiator(), **SHORT)
    ax = plot_simulation(run, Figure().subplots(), label="$5")
    band = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (band.min(), band.max()) == (run.errors[:, 1].min(), run.errors[:, 1].max())


def test_the_command_prints_draws_and_refuses(hdiff, tmp_path):
    picture = tmp_path / "y.png"
    flags = ("--order", 3, "--output", 1, "--duration", 2, "--initial-error", "0,0,0")
    status, out, _ = hdiff("simulate", *flags, "--plot", picture)
    assert status == 0 and "in derivative 1" in out
    assert picture.read_bytes().startswith(b"\x89PNG")
    status, _, err = hdiff("simulate", "--d", -1)
    assert status == 2 and "weight 0" in err
