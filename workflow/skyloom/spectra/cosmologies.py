"""Named cosmologies, as CAMB's parameters."""

COSMOLOGIES: dict[str, dict[str, float]] = {
    # Planck 2018 best fit to TT, TE, EE, lowE and lensing.
    "planck2018": {"H0": 67.32117, "ombh2": 0.0223828, "omch2": 0.1201075, "tau": 0.05430842, "mnu": 0.06}
    | {"As": 2.100549e-9, "ns": 0.9660499},
    # The paper's standard CDM. It gives no amplitude; this one is near COBE's at l = 10.
    "scdm": {"H0": 50, "ombh2": 0.0125, "omch2": 0.2375, "tau": 0.0, "mnu": 0.0, "As": 2.3e-9, "ns": 1.0},
}
