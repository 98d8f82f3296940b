import pytest
from processes import Testbed


@pytest.fixture
def testbed():
    with Testbed() as started:
        yield started
