import sys

import psutil
import pytest

from meshdsl.base import memory
from meshdsl.base.errors import MeshError
from meshdsl.base.limits import require_memory


@pytest.mark.skipif(sys.platform != "linux", reason="only Linux caps the address space")
def test_a_shells_cap_counts():
    process = psutil.Process()
    before = process.rlimit(psutil.RLIMIT_AS)
    process.rlimit(psutil.RLIMIT_AS, (process.memory_info().vms + 2**28, before[1]))
    try:
        with pytest.raises(MeshError, match=r"this job needs about 0.5 GB of memory, and 0.[23] GB is free; halve it"):
            require_memory(2**29, "this job", "halve it")
    finally:
        process.rlimit(psutil.RLIMIT_AS, before)


@pytest.mark.parametrize(
    ("own", "top", "cap", "no_cap", "usage"),
    [
        ("0::/job/step", "job", "memory.max", "max", "anon 300\nfile 600\n"),
        ("5:cpu:/\n4:memory:/job/step", "memory/job", "memory.limit_in_bytes", 2**63, "rss 0\ntotal_rss 300\n"),
    ],
)
def test_the_cap_of_a_container_or_a_job_counts_but_not_its_cached_files(
    own, top, cap, no_cap, usage, folder, monkeypatch
):
    monkeypatch.setattr(memory, "_OWN_GROUPS", folder / "own")
    monkeypatch.setattr(memory, "_ALL_GROUPS", folder)
    assert memory.free_memory() > 2**20
    (folder / "own").write_text(own)
    for group, value in ((folder / top, 1000), (folder / top / "step", no_cap)):
        group.mkdir(parents=True)
        (group / cap).write_text(f"{value}\n")
        (group / "memory.stat").write_text(usage)
    assert memory.free_memory() == 700
