import pytest

from tests.reliability.markets import ESTIMATORS


@pytest.fixture(params=ESTIMATORS)
def name(request):
    return request.param
