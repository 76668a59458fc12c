import numpy as np


def two_scale(K=12, J=24, c=10, b=10, F=20, h=1, xp=np):
    def tendency(state):
        X, Y = state[..., :K], state[..., K:]

        def at(values, offset):
            return xp.roll(values, -offset, axis=-1)

        coupling = h * c / b
        sums = Y.reshape(*Y.shape[:-1], K, J).sum(axis=-1)
        dX = -at(X, -1) * (at(X, -2) - at(X, 1)) - X + F - coupling * sums
        dY = (
            -c * b * at(Y, 1) * (at(Y, 2) - at(Y, -1)) - c * Y + coupling * xp.repeat(X, J, axis=-1)
        )
        return xp.concatenate([dX, dY], axis=-1)

    return tendency


def lorenz96(F=8):
    return lambda X: (np.roll(X, -1, -1) - np.roll(X, 2, -1)) * np.roll(X, 1, -1) - X + F


def lorenz63(state):
    x, y, z = np.moveaxis(state, -1, 0)
    return np.stack([10 * (y - x), x * (28 - z) - y, x * y - 8 / 3 * z], axis=-1)


def rk4(tendency, state, dt, steps=1):
    for _ in range(steps):
        k1 = tendency(state)
        k2 = tendency(state + dt / 2 * k1)
        k3 = tendency(state + dt / 2 * k2)
        k4 = tendency(state + dt * k3)
        state = state + dt / 6 * (k1 + 2 * k2 + 2 * k3 + k4)
    return state


def flat(data, *leading):
    """The data variables end to end, behind the dimensions `leading`."""
    arrays = [data[name].transpose(*leading, ...).values for name in data.data_vars]
    return np.concatenate([a.reshape(*a.shape[: len(leading)], -1) for a in arrays], axis=-1)


def two_layer_qg(n=32, length=8 * np.pi, shear=1, beta=0.2, drag=0.5, damping=2, xp=np):
    """The tendency of the waves of psi(..., layer, y, x), and the transforms to and from them."""
    ky, kx = np.meshgrid(np.fft.fftfreq(n, 1 / n), np.fft.rfftfreq(n, 1 / n), indexing="ij")
    kept = (kx**2 + ky**2 > 0) & (9 * (kx**2 + ky**2) < n**2)
    rate = damping * ((kx**2 + ky**2) / (n / 3) ** 2) ** 4
    ky, kx = 2 * np.pi / length * ky, 2 * np.pi / length * kx
    square = np.where(kept, kx**2 + ky**2, 1)
    sign, lower = np.array([1, -1])[:, None, None], np.array([0, 1])[:, None, None]

    def to_waves(psi):
        return kept * xp.fft.rfft2(psi)

    def to_grid(waves):
        return xp.fft.irfft2(waves, (n, n))

    def tendency(psi):
        q = -square * psi + (psi[..., ::-1, :, :] - psi) / 2
        psi_x, psi_y, q_x, q_y = (to_grid(1j * k * f) for f in (psi, q) for k in (kx, ky))
        change = -to_waves(psi_x * q_y - psi_y * q_x) - rate * q + lower * drag * square * psi
        change -= 1j * kx * (sign * shear / 2 * q + (beta + sign * shear / 2) * psi)
        return -((square + 0.5) * change + change[..., ::-1, :, :] / 2) / (square * (square + 1))

    return tendency, to_waves, to_grid
