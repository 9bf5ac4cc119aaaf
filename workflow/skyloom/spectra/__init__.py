"""Angular power spectra."""
