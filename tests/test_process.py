"""The process around a fit: BLAS's limits, Numba's switches and LAPACK's integers."""

import ctypes
import json
import os
import shutil
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pytest
from numpy.testing import assert_allclose
from threadpoolctl import ThreadpoolController, threadpool_limits

import econml_krrcate
from econml_krrcate._solver import lapack, threads
from econml_krrcate._solver.threads import use_threads

BLAS = ThreadpoolController().select(user_api="blas")


def limits():
    return {pool["num_threads"] for pool in BLAS.info()}


def test_the_last_of_two_overlapping_threads_restores_blas():
    first, second = use_threads(1), use_threads(1)
    with threadpool_limits(2), ThreadPoolExecutor(1) as a, ThreadPoolExecutor(1) as b:
        a.submit(first.__enter__).result()
        b.submit(second.__enter__).result()
        a.submit(first.__exit__, None, None, None).result()
        during = limits()
        b.submit(second.__exit__, None, None, None).result()
        assert (during, limits()) == ({1}, {2})


def test_a_limit_that_the_user_lifts_during_a_fit_stays_lifted():
    held = use_threads(1)
    with threadpool_limits(3):
        with threadpool_limits(2):
            held.__enter__()
        held.__exit__(None, None, None)
        assert limits() == {3}


def test_limits_that_hold_for_one_thread_alone(monkeypatch):
    class OpenMpPool:
        local = threading.local()

        def get_num_threads(self):
            return getattr(self.local, "count", 4)

        def set_num_threads(self, count):
            self.local.count = count

    pool = OpenMpPool()
    monkeypatch.setattr(threads, "_blas", lambda: [pool])
    first = use_threads(1)
    with ThreadPoolExecutor(1) as other:
        other.submit(first.__enter__).result()
        with use_threads(2) as workers:
            assert workers.map(lambda _: pool.get_num_threads(), range(4)) == [1] * 4
            assert pool.get_num_threads() == 1
            other.submit(first.__exit__, None, None, None).result()
        assert other.submit(pool.get_num_threads).result() == pool.get_num_threads() == 4


def test_lapack_with_64_bit_integers(monkeypatch):
    """NumPy's wheels carry such a build, which stands in for SciPy's."""
    wide = [own.dynlib for own in BLAS.lib_controllers if hasattr(own.dynlib, "scipy_ilaver_64_")]
    if not wide:
        pytest.skip("This NumPy has no OpenBLAS with 64-bit integers.")

    def routine(library, name, n_arguments):
        address = ctypes.cast(getattr(wide[0], f"scipy_{name}_64_"), ctypes.c_void_p).value
        return ctypes.CFUNCTYPE(None, *[ctypes.c_void_p] * n_arguments)(address)

    monkeypatch.setattr(lapack, "_routine", routine)
    monkeypatch.setattr(lapack, "_integer", lapack._integer.__wrapped__)
    assert lapack._integer() == np.int64
    root = np.random.default_rng(0).standard_normal((200, 200))
    inverse = (matrix := root @ root.T + np.eye(200)).copy()
    lapack.invert_in_place(inverse)
    assert_allclose(np.tril(inverse), np.tril(np.linalg.inv(matrix)), atol=1e-10)


FIT = """
import numpy as np
from econml_krrcate import KRRCate, kernels
x, w, noise = np.random.default_rng(0).standard_normal((3, 40))
t, X = np.arange(40) % 2, np.column_stack([x, w])
mixed = kernels.Matern(0.5) + kernels.Matern(2.5) + 2 * kernels.RBF() + kernels.Linear() + 1
fixed = KRRCate(nuisance_kernel=mixed, nuisance_penalty=0.01, contrast_kernels=mixed, penalties=0.1)
learners = [fixed, KRRCate()] if learns else [fixed]
effects = [own.fit(w + t * x + 0.3 * noise, t, X=X).effect(X).tolist() for own in learners]
"""


def effects_here(learns):
    exec(FIT, found := {"learns": learns})
    return found["effects"]


def printed_by(code, folder, **changes):
    env = {key: value for key, value in (os.environ | changes).items() if value is not None}
    output = subprocess.check_output([sys.executable, "-c", code], cwd=folder, env=env)
    return json.loads(output)


def test_a_fit_with_the_jit_off(tmp_path):
    code = f"learns = True\n{FIT}\nprint(effects)"
    (fixed, learned), expected = printed_by(code, tmp_path, NUMBA_DISABLE_JIT="1"), effects_here(1)
    assert_allclose(fixed, expected[0], atol=1e-8)
    assert_allclose(learned, expected[1], atol=1e-3)


def test_a_fresh_process_with_nowhere_to_write(tmp_path):
    """Files stand where the cache folders would go, since permissions do not stop root."""
    package = tmp_path / "econml_krrcate"
    source = Path(econml_krrcate.__file__).parent
    shutil.copytree(source, package, ignore=shutil.ignore_patterns("__pycache__"))
    for module in package.rglob("__init__.py"):
        module.with_name("__pycache__").touch()
    (tmp_path / "home").touch()
    code = f"""
from concurrent.futures import ThreadPoolExecutor
from threadpoolctl import threadpool_info, threadpool_limits
learns = False
{FIT}
assert kernels.__file__.startswith({str(package)!r})
def limited():
    with threadpool_limits(1):
        return {{own["num_threads"] for own in threadpool_info() if own["user_api"] == "blas"}}
assert ThreadPoolExecutor(1).submit(limited).result() == {{1}}  # the fit kept no hold on BLAS
print(effects)
"""
    printed = printed_by(
        code,
        tmp_path,
        HOME=str(tmp_path / "home"),
        MPLCONFIGDIR=os.environ.get("MPLCONFIGDIR", str(tmp_path)),
        OPENBLAS_NUM_THREADS="2",
        XDG_CACHE_HOME=None,
        NUMBA_CACHE_DIR=None,
    )
    assert_allclose(printed, effects_here(False), atol=1e-8)
