"""What `run.json` says of a run that a test puts together by hand."""

from muforge.manifest import FORMAT, Export, ImportedManifest

MODEL = ImportedManifest(
    format=FORMAT,
    model="random",
    origin="onnx",
    simulated=False,
    classes=("a", "b"),
    versions={},
    measured_on="noise",
)
EXPORT = Export("qemu-m4", "qemu-m4", "dsp", "model", "auto", 0, 0)
