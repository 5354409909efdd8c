"""A later release may add to the interface of an earlier one, and may not take from it."""

from pathlib import Path

import pytest

from tests.stored.interface import describe

RELEASES = sorted(Path(__file__).with_name("stored").glob("*/interface.txt"))


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    return describe(tmp_path_factory.mktemp("interface"))


@pytest.fixture(params=RELEASES, ids=lambda path: path.parent.name)
def promised(request):
    return set(request.param.read_text().splitlines())


def test_nothing_is_dropped_or_changed(promised, today):
    assert sorted(line for line in promised - today if not line.startswith("needs ")) == []


def test_nothing_that_could_be_left_out_is_needed_now(promised, today):
    def subject(line):
        words = line.removeprefix("needs ").removeprefix("call ").split()
        return words[: 2 if words[0] == "command" else 1]

    known = [subject(line) for line in promised]
    assert [line for line in today - promised if line.startswith("needs ") and subject(line) in known] == []
