"""An argument of the wrong type gets an InputError, from every public function."""

import inspect

import numpy as np
import pytest
from matplotlib import pyplot

import hdiff_jax as hd

LINEAR, T = hd.Differentiator(d=0.0), np.arange(20) / 10
RUN = hd.Simulation(1.0, 1.0, 1.0, 1.0, 1, T, T, T, np.zeros((20, 2)))
ROW, ONES = np.ones(2), np.ones((20, 2))
WEIGHTS = {"state_weights": [1], "input_weights": [1], "output_weights": [1], "degree": 0}
# Valid arguments, for those that need more than a differentiator. Each is spoilt in turn.
VALID = {
    "System": {"dynamics": lambda p, x, u: u - x, "output": lambda p, x, u: x, **WEIGHTS},
    "Storage": {"function": lambda p, system, e: e @ e},
    "Stream": {"design": LINEAR, "dt": 0.1},
    "design": {"noise": 1.0, "bound": 1.0, "d": 0.0},
    "differentiate": {"x": T, "dt_or_t": T, "design": LINEAR},
    "dilate": {"x": ROW, "kappa": 2.0, "weights": ROW},
    "fit": {"x": T, "dt_or_t": T},
    "homogeneous_lp_norm": {"signal": ONES, "dt_or_t": T, "weights": ROW},
    "homogeneous_norm": {"x": ROW, "weights": ROW},
    "lp_norm": {"signal": T, "dt_or_t": T},
    "peak_error": {"design": LINEAR, "noise": 1.0, "bound": 1.0},
    "plot_signal": {"t": T, "x": T, "estimates": (T, T)},
    "plot_simulation": {"run": RUN},
    "polar": {"x": ROW, "weights": ROW},
    "signed_power": {"x": ROW, "p": 0.5},
    "sweep": {"differentiator": LINEAR, "over": {"L": [1.0]}},
    "value_function": {"differentiator": LINEAR, "storage": "lyapunov", "gamma": 5.0, "e": ROW},
}
# None stands for the default family, and for a picture without the samples.
MAY_BE_NONE = {("value_function", "storage"), ("plot_signal", "x")}
MADE_BY_USERS = ("Design", "Differentiator", "Storage", "Stream", "System")


@pytest.mark.parametrize("name", [x for x in hd.__all__ if x.islower() or x in MADE_BY_USERS])
def test_wrong_type(name):
    function, failures = getattr(hd, name), []
    parameters = inspect.signature(function).parameters
    required = [k for k, p in parameters.items() if p.default is p.empty and k != "options"]
    valid = VALID.get(name, dict.fromkeys(required, LINEAR))
    for key in valid or parameters:
        none = [None] * (key in required and (name, key) not in MAY_BE_NONE)
        for wrong in (*none, "no/such", LINEAR if key == "run" else RUN):
            try:
                function(**valid | {key: wrong})
                failures.append(f"{key}={wrong!r:.30} was accepted")
            except hd.InputError:
                pass
            except Exception as error:
                failures.append(f"{key}={wrong!r:.30}: {error!r:.100}")
    pyplot.close("all")
    assert not failures, "\n".join(failures)
