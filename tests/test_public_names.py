"""The manual lists what is public."""

import pkgutil

import codedmr_spark

import support


def test_every_name_of_the_declared_api_exists_and_every_export_is_declared():
    page = (support.ROOT / "docs/api.md").read_text().partition("## What is public")[2].partition("\n## ")[0]
    rows = [line.split("|")[1:3] for line in page.splitlines() if line.startswith("| `")]
    declared = {module.strip(" `"): names.split("`")[1::2] for module, names in rows}
    assert sorted(declared["codedmr_spark"]) == sorted(codedmr_spark.__all__)
    for module, names in declared.items():
        assert all(pkgutil.resolve_name(f"{module}:{name}") for name in names)
