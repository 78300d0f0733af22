"""The codes of this machine."""

from aiida import orm
from aiida.tools import delete_nodes

from aiida_tdagwph.profile.computer import local_code


def test_a_code_without_our_plugin_is_not_taken_for_ours(aiida_profile_clean):
    """The app lists codes by their plugin, so it would offer none."""
    first = local_code()
    computer, executable = first.computer, str(first.filepath_executable)
    orm.InstalledCode(computer=computer, filepath_executable=executable, label="bare").store()
    delete_nodes([first.pk], dry_run=False)
    ours = local_code()
    assert ours.default_calc_job_plugin == "tdagwph.dynamics"
    assert local_code().uuid == ours.uuid
