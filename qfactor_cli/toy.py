"""The paper's example: γp → pω with ω → 3π, over a background that no cut removes."""

import numpy as np

from qfactor_cli.arrays import Floats, Records

# The paper gives neither the window nor the background's slope; these two are our choice.
RANGE = (0.68, 0.88)
BACKGROUND_ENDS = (3.0, 7.0)
MEAN, WIDTH, SIGMA = 0.78256, 0.00844, 0.005
RHO = (0.65, 0.05, 0.10)
"""The spin density matrix elements ρ00, ρ1−1 and Re ρ10."""
SIGNAL_EXTRA, BACKGROUND_EXTRA = 0.11, 0.43
"""The means of `extra`, an exponential variable that depends on nothing but the event's class."""


def signal_angles(cos_theta: Floats, phi: Floats, rho: tuple[float, ...] = RHO) -> Floats:
    """The normalised decay distribution of a vector meson."""
    rho00, rho1m1, re_rho10 = rho
    sin2 = 1 - cos_theta**2
    shape: Floats = (
        (1 - rho00) / 2
        + (3 * rho00 - 1) / 2 * cos_theta**2
        - rho1m1 * sin2 * np.cos(2 * phi)
        - np.sqrt(8 * sin2) * re_rho10 * cos_theta * np.cos(phi)
    )
    return 3 / (4 * np.pi) * shape


def background_angles(cos_theta: Floats, phi: Floats) -> Floats:
    shape: Floats = 1 + np.abs(np.sqrt(1 - cos_theta**2) * np.cos(phi))
    return shape / (6 * np.pi)


def true_q(mass: Floats, cos_theta: Floats, phi: Floats, signal: int, background: int) -> Floats:
    """The probability that an event of this mass and these angles is signal."""
    from scipy.integrate import quad
    from scipy.special import voigt_profile

    def voigtian(m: Floats) -> Floats:
        return np.asarray(voigt_profile(m - MEAN, SIGMA, WIDTH / 2))

    peak = voigtian(mass) / quad(voigtian, *RANGE, points=[MEAN])[0]
    line = np.interp(mass, RANGE, BACKGROUND_ENDS) / (np.mean(BACKGROUND_ENDS) * np.ptp(RANGE))
    signal_density = signal * peak * signal_angles(cos_theta, phi)
    background_density = background * line * background_angles(cos_theta, phi)
    return np.asarray(signal_density / (signal_density + background_density))


def _draw(rng: np.random.Generator, count: int, *, is_signal: bool) -> Floats:
    """Rows of mass, cos θ, φ and `extra`."""
    batches, missing = [np.empty((4, 0))], count
    while missing > 0:
        size = min(3 * missing + 100, 1_000_000)
        cos_theta, phi = rng.uniform(-1, 1, size), rng.uniform(-np.pi, np.pi, size)
        if is_signal:
            mass = MEAN + rng.normal(0, SIGMA, size) + WIDTH / 2 * rng.standard_cauchy(size)
            density = signal_angles(cos_theta, phi)
        else:
            low, high = BACKGROUND_ENDS
            heights = np.sqrt(rng.uniform(low**2, high**2, size))
            mass = np.interp(heights, BACKGROUND_ENDS, RANGE)
            density = background_angles(cos_theta, phi)
        extra = rng.exponential(SIGNAL_EXTRA if is_signal else BACKGROUND_EXTRA, size)
        # Neither distribution of the angles exceeds 0.2.
        kept = (rng.uniform(0, 0.2, size) < density) & (mass >= RANGE[0]) & (mass <= RANGE[1])
        batches.append(np.array([mass, cos_theta, phi, extra])[:, kept][:, :missing])
        missing -= batches[-1].shape[1]
    return np.concatenate(batches, axis=1)


def generate(
    signal: int = 10_000, background: int = 10_000, *, seed: int = 0
) -> dict[str, Records]:
    """Exactly this many events of each class, shuffled, with the truth beside them."""
    rng = np.random.default_rng(seed)
    events = np.hstack(
        [_draw(rng, signal, is_signal=True), _draw(rng, background, is_signal=False)]
    )
    order = rng.permutation(signal + background)
    mass, cos_theta, phi, extra = (row[order] for row in events)
    return {
        "m3pi": mass,
        "cos_theta": cos_theta,
        "phi": phi,
        "extra": extra,
        "is_signal": (order < signal).astype(np.int32),
        "true_Q": true_q(mass, cos_theta, phi, signal, background),
    }
