"""A fitted front end and its stages. Training applies it, and export turns it into C.

Importing this loads NumPy and msgspec only: a stage imports SciPy in the function that needs it.
"""

from muforge_train.frontend.base import Array, FrontEnd, Stage
from muforge_train.frontend.stages.adaptation import Adapt
from muforge_train.frontend.stages.amplitude import Clip, Log, Normalize, Scale
from muforge_train.frontend.stages.filters import Filter
from muforge_train.frontend.stages.images import Resize, Spectrum
from muforge_train.frontend.stages.rate import Decimate, Resample
from muforge_train.frontend.stages.repair import MedianFill, Mute, Repair
from muforge_train.frontend.stages.spatial import Reference, Spatial

STAGE_TYPES = tuple(Stage.__subclasses__())

__all__ = [
    "STAGE_TYPES", "Adapt", "Array", "Clip", "Decimate", "Filter", "FrontEnd", "Log", "MedianFill",
    "Mute", "Normalize", "Reference", "Repair", "Resample", "Resize", "Scale", "Spatial",
    "Spectrum", "Stage",
]  # fmt: skip
