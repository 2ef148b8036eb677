import pytest

from tests.support.emulator import emulated_cupy
from tests.support.needs import need_compiler, need_real_cupy


@pytest.fixture
def cupy():
    need_compiler()
    with emulated_cupy() as emulator:
        yield emulator


@pytest.fixture
def real_cupy():
    need_real_cupy()
    import cupy

    return cupy
