"""The tests compare with the command line, which `$BURN_STATIC_BIN` names."""

import pytest
from support import RETAIL

from burn_static import Index


@pytest.fixture(scope="session")
def retail():
    return Index.build(RETAIL)
