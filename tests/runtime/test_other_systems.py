"""What Windows needs, checked where it can be on any system."""

import os
import sys
from pathlib import Path

import numpy as np
import pytest
import typer.core

import lowdist
from lowdist.cli.app import main

needs_proc = pytest.mark.skipif(sys.platform != "linux", reason="reads /proc/self/maps")


@pytest.fixture
def windows_rename(monkeypatch):
    """Refuse, as Windows does, to rename a mapped file or to replace one."""
    rename = os.replace

    def refusing(source, target):
        maps = Path("/proc/self/maps").read_text()
        if any(os.path.realpath(path) in maps for path in (source, target)):
            error = PermissionError(13, "Access is denied")
            error.winerror = 5
            raise error
        rename(source, target)

    monkeypatch.setattr(os, "replace", refusing)


@needs_proc
@pytest.mark.parametrize("added", [0, 5])
@pytest.mark.parametrize(
    "make",
    [
        lambda rows: lowdist.Index(rows, distance="cosine"),
        lambda rows: lowdist.compress(rows, eps=0.3),
        lambda rows: lowdist.compress(rows[:3], eps=0.3),
    ],
    ids=["index", "coded", "uncoded"],
)
def test_a_loaded_object_is_saved_over_its_file(make, added, windows_rename, tmp_path, rng):
    rows, path = rng.standard_normal((300, 24)).astype(np.float32), tmp_path / "rows.lowdist"
    make(rows).save(path)
    loaded = lowdist.load(path)
    if added:
        loaded.add(rows[:added] + 1)
    before = [loaded.search(rows[:9], 2) for _ in range(2)][-1]  # The second search keeps more.
    loaded.save(tmp_path / "elsewhere.lowdist")
    assert added or str(path) in Path("/proc/self/maps").read_text()
    loaded.save(path)
    assert path.read_bytes() == (tmp_path / "elsewhere.lowdist").read_bytes()
    np.testing.assert_array_equal(loaded.search(rows[:9], 2).distances, before.distances)


@needs_proc
@pytest.mark.parametrize("command", [["index"], ["compress", "--eps", "0.3"]], ids=lambda words: words[0])
def test_commands_add_to_their_file(command, windows_rename, cli, rng):
    np.save("rows.npy", rng.standard_normal((300, 24)))
    np.save("new.npy", rng.standard_normal((5, 24)))
    assert cli(*command, "rows.npy", "-o", "rows.lowdist").code == 0
    done = cli(*command, "new.npy", "--add", "-o", "rows.lowdist")
    assert done.code == 0 and len(lowdist.load("rows.lowdist")) == 305, done.err


@needs_proc
def test_a_file_that_another_object_maps_is_refused_and_kept(windows_rename, tmp_path, rng):
    path = tmp_path / "rows.lowdist"
    lowdist.Index(rng.standard_normal((60, 8))).save(path)
    before, first, second = path.read_bytes(), lowdist.load(path), lowdist.load(path)
    first.remove([0])
    with pytest.raises(lowdist.InputError, match=r"rows\.lowdist: Windows refused.*other objects"):
        first.save(path)
    assert path.read_bytes() == before and list(tmp_path.iterdir()) == [path]
    del second
    first.save(path)
    assert len(lowdist.load(path)) == 59


def test_typer_is_told_to_leave_patterns_alone(monkeypatch):
    given = {}
    monkeypatch.setattr(typer.core.TyperGroup, "main", lambda self, **options: given.update(options))
    monkeypatch.setattr("lowdist.cli.app.gc.freeze", lambda: None)
    monkeypatch.setattr("lowdist.cli.app.gc.set_threshold", lambda _: None)
    main()
    assert given["windows_expand_args"] is False


def test_patterns_that_no_shell_expanded_are_read(cli):
    for number in (10, 2, 1):
        np.save(f"part{number}.npy", np.full((1, 2), float(number)))
        Path(f"keys{number}.txt").write_text("a*\n" * number)
    Path("another").touch()
    assert cli("index", "part*.npy", "-o", "rows.lowdist").code == 0
    assert lowdist.load("rows.lowdist").search([0, 0], 3).indices.tolist() == [0, 1, 2]
    for name in ("day1", "day2"):
        assert cli("sketch", "add", "keys*.txt", "-o", f"{name}.lowdist", "--json").json["added"] == 13
    assert cli("sketch", "merge", "day?.lowdist", "-o", "both.lowdist").code == 0
    assert lowdist.load("both.lowdist").updates == 26
    assert "another" not in cli("sketch", "show", "both.lowdist", "--key", "a*").out
