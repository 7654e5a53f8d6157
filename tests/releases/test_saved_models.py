"""Every release's saved models of `sb3_recipe` still load and go on training."""

import pytest

from ee_agents.recipes.recipe import PER_SUBCARRIER_RECIPES, RECIPES
from ee_agents.recipes.vec_envs import RecipeMonitor
from releases import pin
from releases.test_releases import every_case

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("validate_on_few_drops")]


@every_case("models")
def test_a_recipes_model_loads_acts_the_same_and_goes_on_training(folder, case, expected, monkeypatch):
    if folder.name == "699d693":  # Its actions were pinned on the drops that the library's own seeding gives.
        monkeypatch.delattr(RecipeMonitor, "seed")
    algorithm, recipe = pin.recipe_of(case)
    path = pin.model_path(folder, case)
    loaded = algorithm.load(path)
    for name, digest in pin.model_results(loaded, case).items():
        assert digest == pytest.approx(expected[name], rel=1e-4, abs=1e-5), name
    resumed = algorithm.load(path, recipe["env"]).learn(32)
    assert (resumed.policy.parameters_to_vector() != loaded.policy.parameters_to_vector()).any()


def test_a_release_stores_a_model_of_every_recipe():
    assert len(set(pin.RECIPES)) == sum(map(len, [*RECIPES.values(), PER_SUBCARRIER_RECIPES]))
