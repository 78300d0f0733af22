"""The limits of control groups, in trees laid out as the kernel's."""

import pytest

from aiida_tdagwph import memory

JOB = "slurm/uid_1000/job_7"
UNLIMITED = 9223372036854771712


@pytest.mark.parametrize(
    ("groups", "files", "expected"),
    [
        (f"0::/{JOB}/step_0", {f"{JOB}/step_0/memory.max": "max", f"{JOB}/memory.max": 2e9}, 2e9),
        (
            f"12:cpu,cpuacct:/other\n4:memory:/{JOB}/step_0\n1:name=systemd:/other\n0::/other",
            {
                f"memory/{JOB}/step_0/memory.limit_in_bytes": UNLIMITED,
                f"memory/{JOB}/memory.limit_in_bytes": 3e9,
                "memory/other/memory.limit_in_bytes": 1e9,
            },
            3e9,
        ),
        ("4:memory:/docker/0123abcd", {"memory/memory.limit_in_bytes": 5e8}, 5e8),
        ("4:cpu,memory:/job", {"cpu,memory/job/memory.limit_in_bytes": 7e8}, 7e8),
    ],
    ids=["v2", "v1 under SLURM", "v1 in a container", "v1 mounted with another controller"],
)
def test_the_tightest_limit_above_the_process_is_found(tmp_path, groups, files, expected):
    named = {f"sys/fs/cgroup/{name}": value if value == "max" else int(value) for name, value in files.items()}
    for name, value in (named | {"proc/self/cgroup": groups}).items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{value}\n")
    assert min(memory.control_group_limits(tmp_path)) == expected


def test_a_system_without_control_groups_has_no_such_limit(tmp_path):
    assert memory.control_group_limits(tmp_path) == []


def test_a_task_beyond_the_groups_limit_is_refused(monkeypatch):
    monkeypatch.setattr(memory, "control_group_limits", lambda: [UNLIMITED, 5e8])
    with pytest.raises(memory.TooLargeError, match=r"there are 0\.5 GB"):
        memory.require_memory(1e9, "the run")
