"""Ordinary Keras models, to see what TensorFlow's converter makes of them."""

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
    x = layers.Conv2D(4, (x.shape[1], 5))(layers.Permute((2, 1, 3))(layers.Permute((2, 1, 3))(x)))
    x = layers.AveragePooling2D((1, 5), (1, 2))(ops.square(x))
    return head()(ops.log(ops.clip(x, 1e-6, 1e4)))


def statistics(x):
    x = layers.Dense(5)(x)
    spread = ops.std(x, axis=1)
    parts = [spread, ops.sum(ops.abs(x), 1), ops.min(x, 1), ops.mean(x, 1) / (spread + 1)]
    return layers.UnitNormalization()(layers.Concatenate()(parts))


# For each: the input's shape, and a function that returns the function from input to output.
MODELS = {
    "activations": ((7,), lambda: activations),
    "temporal": ((22, 3), lambda: temporal),
    "mobile": ((12, 12, 3), lambda: mobile),
    "transformer": ((6, 3), lambda: transformer),
    "unet": ((8, 6, 2), lambda: unet),
    "band_power": ((3, 30, 1), lambda: band_power),
    "statistics": ((10, 3), lambda: statistics),
    "autoencoder": (
        (12, 2),
        lambda: chain(
            layers.Conv1D(4, 3, 2, "same"), layers.UpSampling1D(), layers.Conv1DTranspose(2, 4, 2)
        ),
    ),
    "group_norm": (
        (5, 5, 2),
        lambda: chain(layers.Conv2D(4, 2), layers.GroupNormalization(2), head()),
    ),
    "rms_norm": ((5, 4), lambda: chain(layers.Dense(4), layers.RMSNormalization(), head())),
    "gru_unrolled": ((4, 3), lambda: chain(layers.GRU(5, unroll=True), head())),
    "lstm_unrolled": ((4, 3), lambda: chain(layers.LSTM(5, unroll=True), head())),
    "lstm": ((4, 3), lambda: chain(layers.LSTM(5), head())),
    "gru": (
        (4, 3),
        lambda: chain(layers.Bidirectional(layers.GRU(5, return_sequences=True)), head()),
    ),
    "time_distributed": (
        (3, 8, 2),
        lambda: chain(layers.TimeDistributed(layers.Conv1D(3, 3)), layers.Reshape((-1, 3)), head()),
    ),
}


def build(name, batch_size=None):
    keras.utils.set_random_seed(0)
    shape, body = MODELS[name]
    x = keras.Input(shape, batch_size)
    return keras.Model(x, body()(x))
