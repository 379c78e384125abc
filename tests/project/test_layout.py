"""`tests/` mirrors the package: `_numerics/arc.py` has `numerics/test_arc.py`."""

import re
from pathlib import Path

TESTS = Path(__file__).parents[1]
PACKAGE = TESTS.parent / "quatjax"
BESIDE_THE_PACKAGE = {"every_function", "examples", "gpu", "project"}


def place_of_tests(module):
    *folders, name = (
        x.strip("_") for x in module.relative_to(PACKAGE).with_suffix("").parts
    )
    return TESTS.joinpath(*folders, f"test_{name}.py")


def test_each_file_of_tests_is_named_for_a_module():
    places = set(map(place_of_tests, PACKAGE.rglob("*.py")))
    files = {x for x in TESTS.rglob("test_*.py") if x.parent.name not in BESIDE_THE_PACKAGE}
    assert files
    assert files - places == set()


def test_each_package_and_public_module_has_tests():
    for package in PACKAGE.glob("*/__init__.py"):
        assert any(place_of_tests(package).parent.rglob("test_*.py")), package
    for module in PACKAGE.rglob("[!_]*.py"):
        is_private = any(x.startswith("_") for x in module.relative_to(PACKAGE).parts)
        is_mirrored = module.with_suffix(".pyi").exists()  # the catalogue tests those
        if not (is_private or is_mirrored):
            assert place_of_tests(module).exists(), module


def test_only_a_missing_third_party_package_skips_a_test():
    """Or a renamed module of ours would skip its tests, and they would pass."""
    ours = {"quatjax"} | {
        x.stem
        for folder in ("tests/support", "examples", "benchmarks", "tools")
        for x in (TESTS.parent / folder).glob("*.py")
    }
    texts = [x.read_text("utf-8") for x in TESTS.rglob("*.py")]
    skipped = set(re.findall(r"""importorskip\(\s*f?["'](\w+)""", "".join(texts)))
    assert "torch" in skipped
    assert skipped & ours == set()


def test_the_tests_for_a_gpu_are_in_the_one_folder_that_their_run_collects():
    marked = [
        x for x in TESTS.rglob("*.py") if re.search(r"mark\.gpu\b", x.read_text("utf-8"))
    ]
    assert {x.parent for x in marked} == {TESTS / "gpu"}
