"""The memory check heeds the limits of a container, a batch job and ulimit."""

import os
import re

import pytest
import xarray as xr

from tests.samples import python
from xbred._common import memory

GB = 10**9
LIMITS = {
    "container": {"proc/self/cgroup": "0::/", "sys/fs/cgroup/memory.max": GB}
    | {"sys/fs/cgroup/memory.current": 0.7 * GB}
    | {"sys/fs/cgroup/memory.stat": f"inactive_file {GB // 10}\nactive_file {GB // 10}"},
    "batch job": {"proc/self/cgroup": "0::/jobs/7/step", "sys/fs/cgroup/jobs/7/memory.max": GB}
    | {"sys/fs/cgroup/jobs/7/step/memory.max": "max", "sys/fs/cgroup/jobs/7/memory.current": GB / 2}
    | {"sys/fs/cgroup/jobs/7/memory.stat": "inactive_file 0"},
    "version 1": {"proc/self/cgroup": "5:cpu:/\n4:memory:/job"}
    | {"sys/fs/cgroup/memory/job/memory.limit_in_bytes": GB}
    | {"sys/fs/cgroup/memory/job/memory.usage_in_bytes": GB / 2}
    | {"sys/fs/cgroup/memory/job/memory.stat": "total_inactive_file 0"},
}


@pytest.mark.parametrize("files", LIMITS.values(), ids=LIMITS)
def test_the_limit_of_a_control_group(files, tmp_path, monkeypatch):
    for name, content in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(content if isinstance(content, str) else f"{content:.0f}")
    monkeypatch.setattr(memory, "_ROOT", tmp_path)
    with pytest.raises(ValueError, match=r"take 0\.8 GB, and 0\.5 GB of memory is free"):
        xr.Dataset({"t": 0.0}).bred.add_noise(1, members=10**8)


@pytest.mark.skipif(os.name != "posix", reason="needs ulimit")
def test_the_limit_of_the_address_space():
    code = """
import psutil, resource, xarray as xr, xbred
resource.setrlimit(resource.RLIMIT_AS, (psutil.Process().memory_info().vms + 5 * 10**8, -1))
try:
    xr.Dataset({"t": 0.0}).bred.add_noise(1, members=10**8)
except ValueError as error:
    print(error)
"""
    assert re.search(r"0\.[45] GB of memory is free", python("-c", code))
