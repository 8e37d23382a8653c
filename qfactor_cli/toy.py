"""The paper's example: γp → pω with ω → 3π, over a background that no cut removes."""

import numpy as np

from qfactor_cli.arrays import Floats, Records

# The paper gives neither the window nor the background's slope; these two are our choice.
RANGE = (0.68, 0.88)
BACKGROUND_ENDS = (3.0, 7.0)
MEAN, WIDTH, SIGMA = 0.78256, 0.00844, 0.005
RHO = (0.65, 0.05, 0.10)
"""The spin density matrix elements ρ00, ρ1−1 and Re ρ10."""
ISOTROPIC = (1 / 3, 0.0, 0.0)
SIGNAL_EXTRA, BACKGROUND_EXTRA = 0.11, 0.43
"""The means of `extra`, an exponential variable that depends on nothing but the event's class."""

# For the four-vectors, in GeV. The target is a proton at rest, and the beam runs along z.
BEAM_ENERGIES = (2.0, 2.4)
PROTON, CHARGED_PION, NEUTRAL_PION = 0.93827209, 0.13957039, 0.1349768
SIGNAL_FORWARD, BACKGROUND_FORWARD = 2.0, 0.5
"""The b of exp(b cos θ), which the production angle in the centre-of-mass frame follows."""
PARTICLES = ("beam", "recoil", "pip", "pim", "pi0")
_BLOCK_ROWS = 50_000


def signal_angles(cos_theta: Floats, phi: Floats, rho: tuple[float, ...] = RHO) -> Floats:
    """Return the normalised density of a vector meson's decay angles. `rho` is as in `RHO`."""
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
    """Return the normalised density of the background's decay angles, ∝ 1 + |sin θ cos φ|."""
    shape: Floats = 1 + np.abs(np.sqrt(1 - cos_theta**2) * np.cos(phi))
    return shape / (6 * np.pi)


def efficiency(cos_theta: Floats, phi: Floats) -> Floats:
    """Return the chance that the toy detector sees an event, which is from 0.08 to 0.91."""
    return np.asarray(
        (0.9 + 0.15 * cos_theta - 0.6 * cos_theta**2) * (0.78 + 0.22 * np.cos(2 * phi))
    )


def true_q(mass: Floats, cos_theta: Floats, phi: Floats, signal: int, background: int) -> Floats:
    """Return each event's true signal probability, given the signal and background yields."""
    from scipy.integrate import quad
    from scipy.special import voigt_profile

    def voigtian(m: Floats) -> Floats:
        return np.asarray(voigt_profile(m - MEAN, SIGMA, WIDTH / 2))

    peak = voigtian(mass) / quad(voigtian, *RANGE, points=[MEAN])[0]
    line = np.interp(mass, RANGE, BACKGROUND_ENDS) / (np.mean(BACKGROUND_ENDS) * np.ptp(RANGE))
    signal_density = signal * peak * signal_angles(cos_theta, phi)
    background_density = background * line * background_angles(cos_theta, phi)
    return np.asarray(signal_density / (signal_density + background_density))


def _sample(
    rng: np.random.Generator, count: int, *, is_signal: bool, rho: tuple[float, ...] = RHO
) -> Floats:
    """Generate `count` signal or background events, as rows of mass, cos θ, φ and `extra`."""
    batches = [np.empty((4, 0))]
    missing = count
    while missing > 0:
        size = min(3 * missing + 100, 1_000_000)
        cos_theta, phi = rng.uniform(-1, 1, size), rng.uniform(-np.pi, np.pi, size)
        if is_signal:
            mass = MEAN + rng.normal(0, SIGMA, size) + WIDTH / 2 * rng.standard_cauchy(size)
            density = signal_angles(cos_theta, phi, rho)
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


def _dalitz(rng: np.random.Generator, mass: Floats, is_signal: Records) -> Floats:
    """Generate three-pion decays at rest. Return |p₊|, and p₋ along p₊ and across it.

    Background fills the Dalitz plot evenly, and an ω in proportion to |p₊ × p₋|².
    """
    momenta = np.empty((3, mass.size))
    pending = np.arange(mass.size)
    while pending.size:
        m = mass[pending]
        e_plus, e_minus = rng.uniform(CHARGED_PION, m / 2, (2, m.size))
        e_zero = m - e_plus - e_minus
        p2_plus, p2_minus = e_plus**2 - CHARGED_PION**2, e_minus**2 - CHARGED_PION**2
        along = (e_zero**2 - NEUTRAL_PION**2 - p2_plus - p2_minus) / (2 * np.sqrt(p2_plus))
        across2 = p2_minus - along**2
        # |p₊ × p₋|² cannot exceed what it reaches for three of the lighter pions.
        ceiling = 0.75 * (m**2 / 9 - NEUTRAL_PION**2) ** 2
        threshold = np.where(is_signal[pending], rng.uniform(0, ceiling), 0)
        kept = (e_zero > 0) & (p2_plus * across2 > threshold)
        momenta[:, pending[kept]] = np.sqrt(p2_plus[kept]), along[kept], np.sqrt(across2[kept])
        pending = pending[~kept]
    return momenta


def _spherical_axes(cos_theta: Floats, phi: Floats) -> tuple[Floats, Floats, Floats]:
    """Return the unit vectors towards larger θ, towards larger φ, and along the direction."""
    sin_theta, cos, sin = np.sqrt(1 - cos_theta**2), np.cos(phi), np.sin(phi)
    return (
        np.array([cos_theta * cos, cos_theta * sin, -sin_theta]),
        np.array([-sin, cos, np.zeros_like(phi)]),
        np.array([sin_theta * cos, sin_theta * sin, cos_theta]),
    )


def _boost_along_z(p: Floats, rapidity: Floats) -> Floats:
    """Boost four-vectors, given as rows of px, py, pz and E, along z by this rapidity."""
    cosh, sinh = np.cosh(rapidity), np.sinh(rapidity)
    return np.array([p[0], p[1], cosh * p[2] + sinh * p[3], cosh * p[3] + sinh * p[2]])


def _four_vectors(
    rng: np.random.Generator, mass: Floats, cos_theta: Floats, phi: Floats, is_signal: Records
) -> list[Floats]:
    """Generate the lab momenta of `PARTICLES`. θ and φ are of p₊ × p₋ in the helicity frame."""
    size = mass.size
    photon = rng.uniform(*BEAM_ENERGIES, size)
    sqrt_s = np.sqrt(PROTON * (PROTON + 2 * photon))
    rapidity = np.arccosh((sqrt_s**2 + mass**2 - PROTON**2) / (2 * sqrt_s * mass))
    slope = np.where(is_signal, SIGNAL_FORWARD, BACKGROUND_FORWARD)
    cos_production = np.log(rng.uniform(np.exp(-slope), np.exp(slope))) / slope
    helicity_axes = np.array(_spherical_axes(cos_production, rng.uniform(-np.pi, np.pi, size)))

    a, b, _ = _spherical_axes(cos_theta, phi)
    turn = rng.uniform(-np.pi, np.pi, size)
    a, b = a * np.cos(turn) + b * np.sin(turn), b * np.cos(turn) - a * np.sin(turn)
    p_plus, along, across = _dalitz(rng, mass, is_signal)
    plus, minus = p_plus * a, along * a + across * b
    pions = []
    for p, m in ((plus, CHARGED_PION), (minus, CHARGED_PION), (-plus - minus, NEUTRAL_PION)):
        moving = _boost_along_z(np.array([*p, np.sqrt((p**2).sum(axis=0) + m**2)]), rapidity)
        moving[:3] = (moving[:3, None] * helicity_axes).sum(axis=0)
        pions.append(_boost_along_z(moving, np.arcsinh(photon / sqrt_s)))
    beam = np.outer([0, 0, 1, 1], photon)
    return [beam, beam + np.array([[0], [0], [0], [PROTON]]) - sum(pions), *pions]


def generate(
    signal: int = 10_000,
    background: int = 10_000,
    *,
    seed: int = 0,
    four_vectors: bool = False,
    rho: tuple[float, ...] = RHO,
) -> dict[str, Records]:
    """Generate exactly this many signal and background events, shuffled, with their true Q.

    `four_vectors` adds columns, and changes none of the others.
    """
    rng = np.random.default_rng(seed)
    events = np.hstack(
        [_sample(rng, signal, is_signal=True, rho=rho), _sample(rng, background, is_signal=False)]
    )
    order = rng.permutation(signal + background)
    mass, cos_theta, phi, extra = (row[order] for row in events)
    columns: dict[str, Records] = {
        "m3pi": mass,
        "cos_theta": cos_theta,
        "phi": phi,
        "extra": extra,
        "is_signal": (order < signal).astype(np.int32),
        "true_Q": true_q(mass, cos_theta, phi, signal, background),
    }
    if four_vectors:
        names = [f"{particle}_{part}" for particle in PARTICLES for part in ("px", "py", "pz", "E")]
        parts = np.empty((len(names), order.size))
        for start in range(0, order.size, _BLOCK_ROWS):
            rows = slice(start, start + _BLOCK_ROWS)
            block = _four_vectors(rng, mass[rows], cos_theta[rows], phi[rows], order[rows] < signal)
            parts[:, rows] = np.concatenate(block)
        columns |= zip(names, parts, strict=True)
    return columns


def detect(columns: dict[str, Records], seed: int) -> dict[str, Records]:
    """Return the events that the toy detector sees."""
    chances = efficiency(columns["cos_theta"], columns["phi"])
    is_seen = np.random.default_rng([seed, 1]).random(chances.size) < chances
    return {name: values[is_seen] for name, values in columns.items()}


def simulate(
    count: int, *, seed: int = 0, four_vectors: bool = False
) -> tuple[dict[str, Records], dict[str, Records]]:
    """Generate ω decays that are even in the angles. Return those that the detector sees, and all.
    They are independent of the data that have the same seed."""
    seed += 1 << 64
    generated = generate(count, 0, seed=seed, four_vectors=four_vectors, rho=ISOTROPIC)
    del generated["is_signal"], generated["true_Q"]
    generated["event"] = np.arange(count)
    return detect(generated, seed), generated
