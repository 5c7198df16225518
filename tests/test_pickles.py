"""What users pickled with a release still opens, and works.

A fixture maps names to pickles that a release wrote, of each kind of object that it could pickle.
"""

import gzip
import importlib
import pickle

import numpy as np
import pytest

import hdiff_jax as hd
from hdiff_jax._pickles import _MOVED
from tests.support.paths import FIXTURES


def pickles_of(release):
    return pickle.loads(gzip.decompress((FIXTURES / f"pickles_{release}.pkl.gz").read_bytes()))


@pytest.fixture(scope="module", params=[1, 2])
def stored(request):
    return {name: pickle.loads(content) for name, content in pickles_of(request.param).items()}


def test_every_old_name_is_found():
    for path in _MOVED:
        module, _, name = f"hdiff_jax.{path}".rpartition(".")
        assert callable(getattr(importlib.import_module(module), name))


def test_designs_and_certificates_are_those_of_their_files(stored, tmp_path):
    files = {
        "design1": "design_v1.json",
        "design2": "design_v2.json",
        "lyapunov_v1": "certificate_lyapunov_v1.json",
        "polygon_v2": "certificate_polygon_v2.json",
        "program_v2": "certificate_program_v2.json",
        "system_v2": "certificate_system_v2.json",
    }
    for name in files.keys() & stored.keys():
        stored[name].save(tmp_path / "unpickled.json")
        type(stored[name]).load(FIXTURES / files[name]).save(tmp_path / "loaded.json")
        assert (tmp_path / "unpickled.json").read_text() == (tmp_path / "loaded.json").read_text()
    assert hd.verify(stored["verdict"]) and not hd.verify(stored["refuted"])


def test_results_can_be_used_again(stored):
    for name in ("estimate", "tuning"):
        again = hd.estimate_gain(stored[name], stored[name].storage)
        assert again.gamma_hat == pytest.approx(stored[name].gamma_hat, rel=1e-7)
    bracket = stored["bracket"]
    assert bracket.lower <= hd.hinf_norm(bracket) <= bracket.upper
    assert bracket.witness.inputs.shape == (len(bracket.witness.t), 2)
    assert bracket.estimate.storage(bracket.system, np.ones(2)) > 0


def test_a_system_is_checked_anew():
    system = pickle.loads(pickles_of(2)["system"])
    assert system.why_no_gain is None
    assert pickle.loads(pickle.dumps(system)).params["A"] == -2


def test_a_pickle_opens_before_the_package_is_imported(as_user, tmp_path):
    (tmp_path / "old.pkl").write_bytes(pickles_of(2)["lyapunov_v1"])
    program = "import pickle\nwith open('old.pkl', 'rb') as file: print(pickle.load(file).gamma)"
    assert as_user("-c", program) == "4.05\n"
