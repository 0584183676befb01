import ast

import pytest
from support import ROOT

import torchcal as tc

LAYERS = ["errors", "memory", "nn", "optim", "data", "diagnostics", "inference"]


@pytest.mark.parametrize("layer", [*LAYERS[2:], "datasets"])
def test_imports_run_one_way(layer):
    allowed = LAYERS[: LAYERS.index(layer) + 1] if layer in LAYERS else ["errors", layer]
    for file in (ROOT / "torchcal" / layer).glob("*.py"):
        for node in ast.walk(ast.parse(file.read_text())):
            names = (
                [node.module]
                if isinstance(node, ast.ImportFrom)
                else [a.name for a in node.names]
                if isinstance(node, ast.Import)
                else []
            )
            for package, *inside in (name.split(".") for name in names):
                assert package != "torchcal" or inside[0] in allowed, file
                assert package != "pandas" or layer not in ("nn", "optim"), file


@pytest.mark.parametrize("module", [tc, tc.nn, tc.optim, tc.datasets])
def test_every_public_name_is_documented(module):
    reference = (ROOT / "docs" / "api.md").read_text()
    assert f"::: {module.__name__}\n" in reference
    assert all(getattr(module, name).__doc__ for name in module.__all__)
