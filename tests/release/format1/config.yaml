simulation:
  periods: 12
  period_s: 180
  sample_rate_hz: 0.5
  spinner: {step_arcmin: 900, precession_periods: 6}
  detectors: [{knee_hz: 0.02}]
  sky: {nside: 2, fwhm_arcmin: 600}
map: {nside: 2, tolerance: 1e-10}
ensemble: {realisations: 4}
