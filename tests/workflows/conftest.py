import pytest

from tests.workflows.crystals import make_pseudos


@pytest.fixture(scope="session")
def pseudos(tmp_path_factory):
    """A folder with those of boron, carbon and nitrogen, fresh from ld1.x."""
    return make_pseudos(tmp_path_factory.mktemp("pseudos"))
