"""What import-linter and ruff cannot say about the layout."""

import ast
from collections import defaultdict
from pkgutil import resolve_name

import grimp

from pipelines.feeds.formats import FILE_FORMATS, SHEET_FORMATS, TABLE_FORMATS
from tests.conftest import ROOT

PACKAGES = ("domain", "persistence", "pipelines", "ops")
SOURCES = sorted(path for package in PACKAGES for path in (ROOT / package).rglob("*.py"))


def test_no_two_folders_import_each_other():
    """A folder and one inside it count as two."""
    graph, folder_of = grimp.build_graph(*PACKAGES, cache_dir=None), {}
    for path in SOURCES:
        parts = path.relative_to(ROOT).with_suffix("").parts
        folder_of[".".join(parts).removesuffix(".__init__")] = "/".join(parts[:-1])
    imports = {
        (folder, folder_of[imported])
        for module, folder in folder_of.items()
        for imported in graph.find_modules_directly_imported_by(module)
    }
    assert len(imports) > 100
    assert sorted(pair for pair in imports if pair[0] < pair[1] and pair[::-1] in imports) == []


def test_a_class_name_means_one_thing():
    places = defaultdict(list)
    for path in SOURCES:
        for node in ast.parse(path.read_text()).body:
            if isinstance(node, ast.ClassDef):
                places[node.name].append(path.name)
    assert {name: found for name, found in places.items() if len(found) > 1} == {}


def test_every_listed_reader_exists():
    readers = [known.reader for known in (*FILE_FORMATS, *SHEET_FORMATS, *TABLE_FORMATS)]
    for function in (*readers, *(known.test for known in SHEET_FORMATS)):
        assert callable(resolve_name(f"pipelines.feeds.{function}"))
