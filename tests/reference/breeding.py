import numpy as np


def sizes(vectors, weights=1):
    return np.sqrt((weights * vectors**2).sum(axis=-1, keepdims=True))


def each(vectors, delta, weights=1):
    return delta * vectors / sizes(vectors, weights)


def largest(vectors, delta, weights=1):
    return delta * vectors / sizes(vectors, weights).max()


def orthogonal(vectors, delta, weights=1):
    q, r = np.linalg.qr((vectors * weights**0.5).T)
    return delta * (q * np.sign(r.diagonal())).T / weights**0.5


def principal(vectors, delta, weights=1):
    axes = np.linalg.eigh((vectors * weights) @ vectors.T)[1].T[::-1]
    signs = np.sign([axis[np.argmax(abs(axis).round(8))] for axis in axes])
    return each(signs[:, None] * axes @ vectors, delta, weights)


def transform(vectors, delta, weights=1):
    left, _, right = np.linalg.svd((vectors - vectors.mean(axis=0)) * weights**0.5, False)
    rank = len(vectors) - 1
    return each(left[:, :rank] @ right[:rank] / weights**0.5, delta, weights)


def geometric(vectors, delta):
    return delta * vectors / np.exp(np.log(abs(vectors)).mean(axis=-1, keepdims=True))


def breed(advance, controls, vectors, rescale):
    vectors = rescale(vectors)
    for control in controls[:-1]:
        vectors = rescale(advance(control + vectors) - advance(control))
    return vectors


def dimension(vectors):
    values = np.linalg.svd(each(vectors, 1), compute_uv=False)
    return values.sum() ** 2 / (values**2).sum()
