"""A checked recipe, and its way back to TOML."""

import json
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any


@dataclass(frozen=True)
class Training:
    """A recipe's `[training]` table. docs/training.md explains each key."""

    epochs: int = 100
    batch_size: int = 32
    fewest_batches: int = 1
    optimizer: str = "adam"
    learning_rate: float = 1e-3
    betas: list[float] = field(default_factory=lambda: [0.9, 0.999])
    weight_decay: float = 0.0
    schedule: str = "constant"
    warm_up_share: float = 0.0
    validation_share: float = 0.0
    patience: int = 0
    final_share: float = 0.0
    segments: int = 0
    shift_s: float = 0.0
    gain_spread: float = 0.0
    refit_norms: bool = False
    fine_tune_factor: float = 0.3


@dataclass(frozen=True)
class Recipe:
    """Everything about a decoder that is not learned. `name` is "device", "paper" or a file's."""

    model: str
    name: str
    default_window: tuple[float, float]  # seconds from the cue
    drop_artefacts: bool
    front_end: list[dict[str, Any]]
    network: dict[str, Any]
    training: Training

    def to_dict(self) -> dict[str, Any]:
        """Return the recipe as its TOML file has it."""
        values = asdict(self)
        return {**values, "default_window": list(self.default_window)}

    def to_toml(self) -> str:
        """Return text that `load_recipe` reads back, with every key spelt out."""
        top = self.to_dict()
        tables = [("[[front_end]]", stage) for stage in top["front_end"]]
        if tables:
            del top["front_end"]
        tables += [(f"[{name}]", top.pop(name)) for name in ("network", "training")]
        return _lines(top) + "".join(f"\n{title}\n{_lines(table)}" for title, table in tables)

    def changed(self, overrides: Mapping[str, Any]) -> "Recipe":
        """Return the recipe with keys such as "training.epochs" set anew."""
        from muforge_train.recipes.loading import parse_recipe

        return parse_recipe(self.to_dict(), overrides)


def _lines(table: Mapping[str, Any]) -> str:
    """JSON's numbers, booleans, strings and arrays are also TOML's."""
    return "".join(f"{k} = {json.dumps(v, ensure_ascii=False)}\n" for k, v in table.items())
