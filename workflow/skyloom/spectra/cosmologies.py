"""Named cosmologies, as CAMB's parameters, and the changes that a user can make to them."""

from pydantic import Field

from skyloom.core.sections import Section

COSMOLOGIES: dict[str, dict[str, float]] = {
    # Planck 2018 best fit to TT, TE, EE, lowE and lensing.
    "planck2018": {"H0": 67.32117, "ombh2": 0.0223828, "omch2": 0.1201075, "tau": 0.05430842, "mnu": 0.06}
    | {"As": 2.100549e-9, "ns": 0.9660499},
    # The paper's standard CDM. It gives no amplitude; this one is near COBE's at l = 10.
    "scdm": {"H0": 50, "ombh2": 0.0125, "omch2": 0.2375, "tau": 0.0, "mnu": 0.0, "As": 2.3e-9, "ns": 1.0},
}


class Cosmology(Section):
    """The limits are wide, but catch a value in another convention, such as h for H0, or ln(1e10 As) for As."""

    r: float | None = Field(default=None, ge=0, le=10)
    """Tensor-to-scalar ratio at 0.05 / Mpc, with the tilt of single-field inflation. The named ones have 0."""
    Alens: float | None = Field(default=None, ge=0, le=10)
    """Factor on the power of the lensing potential; below 1, it stands for delensing."""
    tau: float | None = Field(default=None, ge=0, le=0.5)
    """Optical depth to reionisation."""
    As: float | None = Field(default=None, ge=1e-10, le=1e-8)
    """Scalar amplitude at 0.05 / Mpc, such as 2.1e-9."""
    ns: float | None = Field(default=None, ge=0.5, le=1.5)
    """Scalar spectral index."""
    H0: float | None = Field(default=None, ge=20, le=150)
    """Hubble constant in km/s/Mpc. The universe stays flat."""
    ombh2: float | None = Field(default=None, ge=0.005, le=0.04)
    """Density of baryons, times h^2."""
    omch2: float | None = Field(default=None, ge=0.01, le=1)
    """Density of cold dark matter, times h^2."""
    mnu: float | None = Field(default=None, ge=0, le=5)
    """Sum of the neutrinos' masses in eV."""

    @property
    def changes(self) -> dict[str, float]:
        return self.model_dump(exclude_none=True)
