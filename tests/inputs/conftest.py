import warnings

import pytest


@pytest.fixture(autouse=True)
def no_warnings():
    """The input layer keeps its doubts as notes, and lets no dependency's warning through."""
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        yield
