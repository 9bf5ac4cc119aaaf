"""Find the noise that detectors share: how many modes, their couplings and their spectra."""
