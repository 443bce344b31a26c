"""A pytest plugin that keeps a quick sample of the tests, with no list to maintain.

It keeps the first case of each file's first test, and of a quarter of the others. They are picked
by name, so that a new test does not change which others run. Tests of what is stored or sent all
stay, since that is where the versions of a dependency differ most. Each build of the kernels
takes up to a minute to compile, so the tests that need the rarer ones are left out.
"""

import re
import zlib

import pytest

_STORED_OR_SENT = re.compile(r"(?<![a-z])(save|format|link|reader)")
_COSTLY = re.compile(
    r"planning|guard|fence|delay|jitter|horizon"
    r"|test_(export|target|builds|examples|bench|timing|certificates|terms|realtime)"
)


def pytest_collection_modifyitems(config: pytest.Config, items: list[pytest.Item]) -> None:
    """Deselect the rest."""
    files, tests = set(), set()
    kept, dropped = [], []
    for item in items:
        test = item.nodeid.partition("[")[0]
        file, _, name = test.partition("::")
        picked = file not in files or zlib.crc32(name.encode()) % 4 == 0
        wanted = test not in tests and (picked or _STORED_OR_SENT.search(test))
        wanted = wanted and not _COSTLY.search(test)
        (kept if wanted else dropped).append(item)
        files.add(file)
        tests.add(test)
    items[:] = kept
    config.hook.pytest_deselected(items=dropped)
