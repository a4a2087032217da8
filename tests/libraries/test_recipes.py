"""Each recipe in the docs runs on its library's module, and decides as a calibration by hand does."""

import pytest
import torch

from tests.libraries.cases import CASES, plain
from tests.test_docs import LIBRARIES, blocks

START, *RECIPES = blocks(LIBRARIES)


@pytest.mark.parametrize(("name", "recipe"), list(zip(CASES, RECIPES, strict=True)), ids=list(CASES))
def test_a_recipe_gives_the_decisions_of_a_calibration_by_hand(name, recipe, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    case = CASES[name]
    model, batch = case.module(), next(iter(case.loader("test")))
    namespace = {"model": model, "datamodule": case.data(), "batch": batch}
    exec(compile(START + recipe, LIBRARIES, "exec"), namespace)
    expected = case.by_hand(model.eval())
    assert namespace["calibration"].cut == expected.cut
    assert torch.equal(namespace["flags"], expected.predict(plain(case.logits(case.output(model, batch)))))
