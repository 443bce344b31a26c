"""The compile cache loads nothing stale or damaged, wherever the package is installed."""

import compileall
import errno
import os
import shutil
import subprocess
import sys
import tempfile
from pathlib import Path

import numba
import pytest

from datatanumba._compiler import cache, fingerprint


def double(x):
    return 2 * x


def compiles(argument=21, variant=""):
    """Call `double` as a new process would. Return whether that took a compilation."""
    dispatcher, misses = numba.njit(double), []
    dispatcher._cache = cache.Cache(double, variant)
    dispatcher._cache.on_miss = lambda: misses.append(True)
    assert dispatcher(argument) == 2 * argument
    return bool(misses)


def upgrade(monkeypatch, digit):
    monkeypatch.setattr(cache, "_LIBRARY", digit * 64)
    monkeypatch.setattr(fingerprint, "of_library", lambda: digit * 64)


@pytest.fixture
def folder(tmp_path, monkeypatch):
    """The first of two candidates for the cache."""
    monkeypatch.setattr(cache, "_candidates", lambda: [tmp_path / "first", tmp_path / "second"])
    upgrade(monkeypatch, "0")
    cache._folders.cache_clear()
    yield tmp_path / "first"
    cache._folders.cache_clear()


def forbid_writing(monkeypatch, *folders):
    """Stand in for a read-only mount, since a mode does not stop root."""
    create = tempfile.TemporaryFile

    def refuse(dir):
        if dir in folders:
            raise OSError(errno.EROFS, "Read-only file system")
        return create(dir=dir)

    monkeypatch.setattr(tempfile, "TemporaryFile", refuse)
    cache._folders.cache_clear()


def test_each_signature_and_variant_is_compiled_once(folder):
    calls = [(21, ""), (0.25, ""), (21, "wide")]
    assert [compiles(*call) for call in calls * 2] == [True] * 3 + [False] * 3


def test_a_damaged_entry_costs_one_compilation(folder):
    compiles()
    (entry,) = folder.iterdir()
    whole = entry.read_bytes()
    zeroed = [whole[:i] + bytes(512) + whole[i + 512 :] for i in (0, 512, len(whole) // 2)]
    for content in (b"", whole[:-1], whole + b"\0", *zeroed):
        entry.write_bytes(content)
        assert [compiles(), compiles()] == [True, False]


def test_an_intact_entry_under_another_name_is_not_loaded(folder):
    compiles(21)
    (for_integers,) = folder.iterdir()
    compiles(0.25)
    (for_floats,) = set(folder.iterdir()) - {for_integers}
    shutil.copy(for_integers, for_floats)
    assert compiles(0.25)


def test_a_failed_write_after_an_upgrade_does_not_bring_old_code_back(folder, monkeypatch, capsys):
    compiles()
    upgrade(monkeypatch, "1")

    def fill_the_disk(path, content):
        path.write_text("half")
        raise OSError(errno.ENOSPC, "No space left on device")

    with monkeypatch.context() as full:
        full.setattr(Path, "write_bytes", fill_the_disk)
        assert compiles()
    assert "No space left" in capsys.readouterr().err and not list(folder.iterdir())
    assert [compiles(), compiles()] == [True, False]


def test_a_process_that_outlives_an_upgrade_saves_nothing(folder, monkeypatch):
    monkeypatch.setattr(fingerprint, "of_library", lambda: "1" * 64)
    assert compiles() and not list(folder.iterdir())


def test_a_setting_that_changes_the_code_has_entries_of_its_own(folder, monkeypatch):
    compiles()
    with monkeypatch.context() as checked:
        checked.setattr(numba.config, "BOUNDSCHECK", 1)
        assert compiles()
    assert not compiles()


def test_a_warm_read_only_cache_is_used(folder, monkeypatch, capsys):
    compiles()
    second = folder.with_name("second")
    forbid_writing(monkeypatch, folder)
    assert [compiles(), compiles(0.25), compiles(0.25)] == [False, True, False]
    assert len(list(folder.iterdir())) == len(list(second.iterdir())) == 1
    forbid_writing(monkeypatch, folder, second)
    assert cache.cache_folder() and [compiles(), compiles(0.25), compiles(1j)] == [0, 0, 1]
    assert "NUMBA_CACHE_DIR" in capsys.readouterr().err


def test_there_is_no_folder_if_nothing_can_be_read_or_written(folder, monkeypatch):
    forbid_writing(monkeypatch, folder, folder.with_name("second"))
    assert cache.cache_folder() is None


def test_old_entries_do_not_pile_up(folder, monkeypatch):
    compiles()
    foreign = f"tick-{'a' * 12}-{'b' * 12}-"
    kept = ["module.cpython-311.pyc", foreign + "1.dnc", f".{foreign}2.0123abcd.dnc"]
    abandoned = ["tick.tick-dn.py311.1.nbc", foreign + "3.dnc", f".{foreign}4.0123abcd.dnc"]
    for name in kept + abandoned:
        (folder / name).touch()
    for name in [kept[0], *abandoned]:
        os.utime(folder / name, (0, 0))
    for digit in "12":
        upgrade(monkeypatch, digit)
        compiles()
    (entry,) = set(os.listdir(folder)) - set(kept)
    assert "2" * 12 in entry and len(os.listdir(folder)) == len(kept) + 1


@pytest.fixture
def installed(tmp_path):
    """A copy of the package with no cache, and a way to run it with no home folder."""
    package = tmp_path / "site" / "datatanumba"
    shutil.copytree(fingerprint.PACKAGE, package, ignore=shutil.ignore_patterns("__pycache__"))
    with (package / "_base" / "limits.py").open("a") as file:
        file.write("GAIN = 2\n")
    (package / "kernels" / "gain.py").write_text(
        "from datatanumba._base.limits import GAIN\n"
        "from datatanumba._compiler.jit import primitive\n"
        "gain = primitive(lambda: GAIN)\n"
    )
    (tmp_path / "tmp").mkdir()
    code = "from datatanumba.kernels.gain import gain; print(gain(), len(gain.stats.cache_misses))"

    def run(site=package.parent):
        """Return the gain, and whether it was compiled."""
        places = {"HOME": "/dev/null/home", "TMPDIR": tmp_path / "tmp", "PYTHONPATH": site}
        options = {"cwd": tmp_path, "env": places, "capture_output": True, "timeout": 300}
        done = subprocess.run([sys.executable, "-c", code], **options)
        assert done.returncode == 0, done.stderr.decode()
        return tuple(map(int, done.stdout.split()))

    return package, run


def test_an_edit_of_another_file_is_never_stale(installed):
    package, run = installed
    limits = package / "_base" / "limits.py"
    assert run() == (2, True)
    # With the same size and time, Python goes on running the old bytecode.
    before = limits.stat()
    limits.write_text(limits.read_text().replace("GAIN = 2", "GAIN = 3"))
    os.utime(limits, ns=(before.st_atime_ns, before.st_mtime_ns))
    assert run() == (2, False)
    os.utime(limits, (0, 0))
    assert run() == (3, True)


def test_a_zip_with_no_home_caches_in_a_private_folder(installed, tmp_path):
    package, run = installed
    archive = shutil.make_archive(tmp_path / "library", "zip", package.parent)
    assert [run(archive), run(archive)] == [(2, True), (2, False)]
    (private,) = (tmp_path / "tmp").iterdir()
    private.chmod(0o777)
    assert run(archive) == (2, True)  # A folder that others can write to is not trusted.


def test_an_install_without_sources_caches_and_notices_an_upgrade(installed):
    package, run = installed
    limits = package / "_base" / "limits.py"
    upgraded = limits.read_text().replace("GAIN = 2", "GAIN = 3")

    def strip():
        compileall.compile_dir(package, legacy=True, force=True, quiet=1)
        for source in package.rglob("*.py"):
            source.unlink()

    strip()
    assert [run(), run()] == [(2, True), (2, False)]
    limits.write_text(upgraded)
    strip()
    assert run() == (3, True)
