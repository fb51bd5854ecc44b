import pytest

from fastblp.kernels._machine import INSTRUCTION_SETS


@pytest.fixture(params=INSTRUCTION_SETS)
def isa(request, monkeypatch):
    monkeypatch.setenv("FASTBLP_ISA", request.param)
    return request.param
