"""One Keras model, with a branch for each kind of network."""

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
