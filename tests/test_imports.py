"""No files of the package import each other, even lazily or only for types.

import-linter's contract on siblings does not see a circle through a package's `__init__.py`.
"""

import graphlib

import grimp
import pytest


@pytest.fixture
def imports():
    graph = grimp.build_graph("fitpop", cache_dir=None)
    return {name: graph.find_modules_directly_imported_by(name) for name in graph.modules}


def test_there_is_no_circle(imports):
    graphlib.TopologicalSorter(imports).prepare()


def test_a_circle_would_be_found(imports):
    imports["fitpop.cli._json"].add("fitpop.cli")
    with pytest.raises(graphlib.CycleError):
        test_there_is_no_circle(imports)
