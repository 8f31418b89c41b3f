"""Checkpoints load without running code, and a failed save keeps the last good one."""

import os
import resource
import signal
from pathlib import Path

import numpy as np
import pytest
import torch

from amr_policy.training.checkpoint import load_checkpoint, save_checkpoint

GOOD = Path(__file__).parents[1] / "fixtures" / "format-1" / "ipn.pt"


def test_round_trip_into_a_new_folder(tmp_path):
    state = {"step": 3, "moments": [torch.arange(4.0)], "seed": 2**100, "best": None}
    save_checkpoint(path := tmp_path / "új run" / "c.pt", load_checkpoint(GOOD) | {"state": state})
    loaded = load_checkpoint(path)["state"]
    assert loaded.pop("moments")[0].tolist() == [0, 1, 2, 3]
    assert loaded == {"step": 3, "seed": 2**100, "best": None}
    assert os.listdir(path.parent) == ["c.pt"]


def test_pickled_code_is_not_run(tmp_path):
    class Payload:
        def __reduce__(self):
            return os.mkdir, (str(tmp_path / "ran"),)

    torch.save(load_checkpoint(GOOD) | {"state": Payload()}, tmp_path / "c.pt")
    with pytest.raises(ValueError, match="c.pt holds pickled objects"):
        load_checkpoint(tmp_path / "c.pt")
    assert not (tmp_path / "ran").exists()


def test_what_could_not_be_loaded_is_not_saved(tmp_path):
    with pytest.raises(TypeError, match="numpy"):
        save_checkpoint(tmp_path / "c.pt", load_checkpoint(GOOD) | {"state": np.float64(1)})
    with pytest.raises(ValueError, match="'provenance' needs command"):
        save_checkpoint(tmp_path / "c.pt", load_checkpoint(GOOD) | {"provenance": {}})
    assert not os.listdir(tmp_path)


def test_bad_files_are_named(tmp_path):
    path, data = tmp_path / "c.pt", GOOD.read_bytes()
    with pytest.raises(FileNotFoundError, match="c.pt"):
        load_checkpoint(path)
    middle = len(data) // 2
    for content in b"", data[:middle], data[:middle] + bytes(8) + data[middle + 8 :]:
        path.write_bytes(content)
        with pytest.raises(ValueError, match="c.pt is cut off, damaged"):
            load_checkpoint(path)
    for content, cause in ({"w": torch.ones(2)}, "not an amr-policy"), ({"format": 2}, "upgrade"):
        torch.save(content, path)
        with pytest.raises(ValueError, match=f"c.pt.*{cause}"):
            load_checkpoint(path)


@pytest.mark.filterwarnings("ignore:.*fork:DeprecationWarning")
@pytest.mark.parametrize("killed", [True, False], ids=["killed", "disk full"])
def test_a_write_that_stops_halfway_leaves_the_old_file(tmp_path, killed):
    (path := tmp_path / "c.pt").write_bytes(GOOD.read_bytes())
    newer = load_checkpoint(GOOD) | {"state": {"step": 1}}
    if (child := os.fork()) == 0:
        try:
            signal.signal(signal.SIGXFSZ, signal.SIG_DFL if killed else signal.SIG_IGN)
            resource.setrlimit(resource.RLIMIT_CORE, (0, 0))
            resource.setrlimit(resource.RLIMIT_FSIZE, (4096, 4096))
            save_checkpoint(path, newer)
        except OSError as error:
            os._exit(7 if f"cannot write {path}" in str(error) else 1)
        finally:
            os._exit(1)
    status = os.waitstatus_to_exitcode(os.waitpid(child, 0)[1])
    assert status == (-signal.SIGXFSZ if killed else 7)
    assert path.read_bytes() == GOOD.read_bytes()
    assert killed or os.listdir(tmp_path) == ["c.pt"]
