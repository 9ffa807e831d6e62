import importlib

import numpy as np
import pytest

from sparsechan.kernel import demap, native

pytestmark = pytest.mark.skipif(native is None, reason="the C++ kernel is not in use")


def test_python_defines_every_constant_that_the_kernel_names():
    for module, _ in native.read_constants():
        importlib.import_module(module)
    assert native.read_constants() == []


def test_the_kernel_follows_a_change_to_its_twins_constant(monkeypatch):
    arguments = np.full(4, 1 + 1j, np.complex64), np.zeros(4, np.float32), 2, 0.5
    usual = demap.demap(*arguments)
    with monkeypatch.context() as patch:
        patch.setattr(demap, "MIN_NOISE", 2 * demap.MIN_NOISE)
        native.read_constants()
        changed = demap.demap(*arguments)
    native.read_constants()
    assert np.all(usual != 0)
    np.testing.assert_allclose(changed, usual / 2)
