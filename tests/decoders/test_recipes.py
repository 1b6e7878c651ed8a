"""Recipes as a user copies and changes them."""

import tomllib

import msgspec
import pytest

from muforge_train.decoders import decoder_class
from muforge_train.errors import DataError
from muforge_train.recipes import MODELS, Recipe, load_recipe, recipe_text
from muforge_train.settings import keys_of


@pytest.fixture
def written(tmp_path):
    def write(text):
        (tmp_path / "mine.toml").write_text(text, encoding="utf-8")
        return tmp_path / "mine.toml"

    return write


@pytest.mark.parametrize("name", ["device", "paper"])
def test_every_recipe_reads_back_as_written(name, written):
    for model in MODELS:
        recipe = load_recipe(model, name)
        assert load_recipe(None, written(recipe.to_toml())) == recipe
        assert msgspec.json.decode(msgspec.json.encode(recipe.to_dict()), type=Recipe) == recipe


@pytest.mark.parametrize("name", ["device", "paper"])
def test_a_built_in_recipe_lists_every_argument_of_its_decoder(name):
    for model in MODELS:
        listed = tomllib.loads(recipe_text(model, name))["network"]
        assert listed.keys() == keys_of(decoder_class(model)).keys()


@pytest.mark.parametrize("name", ["device", "paper"])
def test_a_copy_of_a_recipe_is_that_recipe(name, written):
    for model in MODELS:
        copied = load_recipe(None, written(recipe_text(model, name)))
        assert copied.changed({"name": name}) == load_recipe(model, name)


def test_a_table_that_a_file_leaves_out_is_the_device_recipes(written):
    recipe = load_recipe("sccnet", written("[network]\ndropout = 0.125"))
    assert recipe == load_recipe("sccnet").changed({"name": "mine.toml", "network.dropout": 0.125})


def test_overrides_reach_the_front_end():
    recipe = load_recipe("eegnet", overrides={"front_end.highpass.low_hz": 7})
    assert recipe.front_end[0]["low_hz"] == 7


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[training]\nlearning_rat = 0.1", "Did you mean 'training.learning_rate'"),
        ("[network]\ndropuot = 0.1", "Did you mean 'network.dropout'"),
        ("[trainig]\nepochs = 3", "Did you mean 'training'"),
        ("epochs = 3", "Did you mean 'training.epochs'"),
        ('[[front_end]]\nstage = "hihgpass"', "Did you mean 'highpass'"),
        ("[training]\nepochs = 0", "training.epochs must be a whole number above 0"),
        ("[training]\nepochs = true", "training.epochs must be a whole number"),
        ("[training]\nlearning_rate = nan", "learning_rate must be a number"),
        ("[training]\nbetas = [0.9]", "betas must be a list of 2, in which each entry is a number"),
        ('[training]\noptimizer = "sgd"', "'adam' or 'adamw'"),
        ("[training]\nvalidation_share = 0\npatience = 1.5", "patience must be a whole number"),
        ("[network]\ndropout = 1.0", "from 0 to below 1"),
        ("[network]\ndepth = 1000000", "up to 4096"),
        ("depth = 3", "Did you mean 'network.depth'"),
        ("[network]\npadded = 1", "network.padded must be true or false, not 1"),
        ("front_end = 3", "front_end must be a list, in which each entry is a table"),
        ("training = 3", "training must be a table"),
        ("network = 3", "network must be a table"),
        ("default_window = [2, 1]", r"must be \[start, end\]"),
        ('model = "shnn"', "is a recipe for shnn, not eegnet"),
        ("[training", "cannot be read as a TOML recipe"),
    ],
)
def test_a_mistake_is_named(text, message, written):
    with pytest.raises(DataError, match=message):
        load_recipe("eegnet", written(text))


def test_a_misspelt_model_is_refused_with_the_nearest():
    with pytest.raises(DataError, match="Did you mean 'eeg-tcnet'"):
        load_recipe("eegtcnet")
