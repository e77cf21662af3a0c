import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data():
    """The folder of public recordings."""
    folder = os.environ.get("BSSJAX_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public recordings: set BSSJAX_DATA to their folder")
    return Path(folder)
