import pytest

from bayes_svgd.tables.errors import naming_flags


@pytest.fixture(autouse=True)
def on_the_command_line():
    with naming_flags():
        yield
