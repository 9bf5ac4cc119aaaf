"""The experiments of Natoli et al. (2001), and two more."""

EXPERIMENTS = (
    "scaling",
    "efficiency",
    "convergence",
    "signal",
    "foregrounds",
    "accuracy",
    "stripes",
    "estimator",
    "filter_rms",
    "filter_spectra",
    "linearity",
    "balloon",
    "destriping",
    "subpixel",
)
