"""The fixtures that need AiiDA. `conftest.py` loads them where it is installed."""

from functools import partialmethod

import pytest
from aiida.engine.daemon import get_daemon_client
from aiida.manage.manager import Manager

from aiida_tdagwph.profile.daemon import start_daemon
from tests.models import DATA
from tests.workflows.crystals import conda_programs, make_pseudos


@pytest.fixture(scope="session", autouse=True)
def patient_runners():
    """In a test profile, a process that waits for another asks without a pause, and takes a whole core."""
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(Manager, "create_runner", partialmethod(Manager.create_runner, poll_interval=0.1))
        yield


@pytest.fixture(scope="session")
def pseudos(tmp_path_factory):
    """A folder with those of boron, carbon and nitrogen, fresh from ld1.x."""
    return make_pseudos(tmp_path_factory.mktemp("pseudos"))


@pytest.fixture(scope="session")
def relativistic_pseudos(tmp_path_factory):
    return make_pseudos(tmp_path_factory.mktemp("pseudos"), DATA / "pseudo" / "relativistic")


@pytest.fixture
def installed(aiida_profile):
    with conda_programs():
        yield


@pytest.fixture(scope="module")
def daemon(aiida_config, aiida_profile_factory):
    with aiida_profile_factory(aiida_config, broker_backend="core.zeromq") as profile:
        profile.is_test_profile = False  # or the daemon would wait for a child by asking without a pause
        profile.set_option("runner.poll.interval", 2)
        aiida_config.store()
        start_daemon()
        client = get_daemon_client(profile.name)
        yield client
        client.stop_daemon(timeout=60)
