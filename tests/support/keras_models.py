"""A Keras model with a branch for each kind of network, and one as Keras 2 stored it."""

import keras
from keras import layers, ops


def chain(*steps):
    def apply(x):
        for step in steps:
            x = step(x)
        return x

    return apply


def head(classes=3):
    return chain(layers.Flatten(), layers.Dense(classes, activation="softmax"))


def activations(x):
    names = "relu relu6 elu selu gelu silu mish softplus softsign tanh sigmoid hard_sigmoid"
    names += " hard_silu leaky_relu celu exponential log_sigmoid hard_tanh"
    return layers.Concatenate()([layers.Dense(3, name)(x) for name in names.split()])


def temporal(x):
    x = layers.Conv1D(6, 3, padding="same")(x)
    for dilation in (2, 4):
        y = layers.Conv1D(6, 3, padding="causal", dilation_rate=dilation)(x)
        x = layers.Add()([x, layers.PReLU("uniform", shared_axes=[1])(y)])
    x = layers.SeparableConv1D(4, 3, padding="same", dilation_rate=2)(layers.MaxPooling1D()(x))
    pools = [layers.GlobalAveragePooling1D()(x), layers.GlobalMaxPooling1D()(x), x[:, -1]]
    return layers.Dense(3, "log_softmax")(layers.Concatenate()(pools))


def mobile(x):
    x = chain(layers.Rescaling(0.5, 0.1), layers.ZeroPadding2D(((0, 1), (0, 1))))(x)
    x = chain(layers.Conv2D(8, 3, 2), layers.BatchNormalization(), layers.ReLU(6))(x)
    y = layers.DepthwiseConv2D(3, padding="same", activation="hard_silu")(x)
    gate = layers.Conv2D(8, 1, activation="sigmoid")(layers.GlobalAvgPool2D(keepdims=True)(y))
    y = layers.Conv2D(8, 3, padding="same", groups=2)(y * gate)
    return chain(layers.BatchNormalization(), layers.Cropping2D(1), head())(
        layers.Average()([x, y])
    )


def transformer(x):
    x = layers.Dense(8)(x)
    x = layers.LayerNormalization()(x + layers.MultiHeadAttention(2, 4)(x, x))
    x = layers.LayerNormalization()(x + layers.Dense(8)(layers.Dense(16, "gelu")(x)))
    return head()(x)


def unet(x):
    skip = layers.Conv2D(4, 3, padding="same", activation="relu")(x)
    low = layers.Conv2D(4, 3, padding="same")(layers.MaxPooling2D()(skip))
    ups = [layers.UpSampling2D(interpolation=kind)(low) for kind in ("nearest", "bilinear")]
    ups.append(layers.Conv2DTranspose(3, 3, 2, "same", activation="relu")(low))
    return layers.Conv2D(2, 1, activation="sigmoid")(layers.Concatenate()([skip, *ups]))


def band_power(x):
    x = layers.Conv2D(4, (x.shape[1], 5))(x)
    x = layers.AveragePooling2D((1, 5), (1, 2))(ops.square(x))
    return head()(ops.log(ops.clip(x, 1e-6, 1e4)))


def statistics(x):
    x = layers.Dense(5)(x)
    spread = ops.std(x, axis=1)
    parts = [spread, ops.sum(ops.abs(x), 1), ops.min(x, 1), ops.mean(x, 1) / (spread + 1)]
    return layers.UnitNormalization()(layers.Concatenate()(parts))


def recurrent(x):
    x = layers.Bidirectional(layers.GRU(3, return_sequences=True))(x)
    return layers.LSTM(3)(x)


def autoencoder(x):
    x = layers.GroupNormalization(2)(layers.Conv1D(4, 3, 2, "same")(x))
    return layers.Conv1DTranspose(2, 4, 2)(layers.UpSampling1D()(x))


BRANCHES = {
    activations: (48,),
    temporal: (24, 2),
    mobile: (6, 8, 1),
    transformer: (6, 8),
    unet: (4, 6, 2),
    band_power: (2, 24, 1),
    statistics: (12, 4),
    recurrent: (3, 16),
    autoencoder: (12, 4),
}


def with_branches(chosen):
    source = keras.Input((6, 8))
    results = [branch(layers.Reshape(BRANCHES[branch])(source)) for branch in chosen]
    return keras.Model(source, layers.Concatenate()([layers.Flatten()(x) for x in results]))


def as_keras_3_has_it():
    """The model of `KERAS_2_CONFIG`."""
    source = keras.Input((6, 8), name="x")
    inner = keras.Sequential([keras.Input((6, 8)), layers.Dense(4, name="dense")], name="inner")
    x = inner(source / 2.5 - 1)
    x = layers.MultiHeadAttention(2, 3, name="attention")(x, x * ops.relu6(x))

    def gate(x):
        return ops.clip(0.2 * x + 0.5, 0, 1)

    return keras.Model(source, layers.LSTM(3, recurrent_activation=gate, name="lstm")(x))


def _layer(kind, name, call=None, **settings):
    config = {"name": name, "trainable": True, **settings}
    return {
        "class_name": kind,
        "name": name,
        "config": config,
        "inbound_nodes": [call] * bool(call),
    }


_INPUT = {"class_name": "InputLayer", "config": {"batch_input_shape": [None, 6, 8], "name": "x"}}
_OLD_INITIALIZER = {"class_name": "GlorotUniform", "config": {"seed": None, "dtype": "float32"}}
_INNER = [
    {**_INPUT, "config": {**_INPUT["config"], "name": "inner_x"}},
    _layer("Dense", "dense", units=4, kernel_initializer=_OLD_INITIALIZER),
    _layer("SpatialDropout1D", "dropout", rate=0.1, noise_shape=None),
]
# fmt: off
KERAS_2_CONFIG = {"class_name": "Functional", "config": {
    "name": "model", "input_layers": [["x", 0, 0]], "output_layers": [["lstm", 0, 0]],
    "layers": [
        {**_INPUT, "name": "x", "inbound_nodes": []},
        _layer("TFOpLambda", "div", ["x", 0, 0, {"y": 2.5}], function="math.truediv"),
        _layer("TFOpLambda", "sub", ["div", 0, 0, {"y": 1}], function="math.subtract"),
        _layer("Sequential", "inner", [["sub", 0, 0, {}]], layers=_INNER),
        _layer("TFOpLambda", "relu", ["inner", 1, 0, {}], function="nn.relu6"),
        _layer("TFOpLambda", "mul", ["inner", 1, 0, {"y": ["relu", 0, 0]}],
               function="math.multiply"),
        _layer("MultiHeadAttention", "attention", [["inner", 1, 0, {"value": ["mul", 0, 0]}]],
               num_heads=2, key_dim=3, query_shape=[None, 6, 4]),
        _layer("LSTM", "lstm", [["attention", 0, 0, {}]], units=3, time_major=False,
               recurrent_activation="hard_sigmoid"),
    ],
}}
# fmt: on
