import os
from pathlib import Path

import pytest
import torch


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("BAYES_SVGD_DATA")
    if not folder:
        pytest.skip("needs real data: set BAYES_SVGD_DATA to the folder described in data/README.md")
    return Path(folder).resolve()


@pytest.fixture(autouse=True)
def seeded():
    torch.manual_seed(0)
