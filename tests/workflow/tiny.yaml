# Every stage, in seconds.
simulation:
  sample_rate_hz: 4
  periods: 120
  period_s: 600
  spinner: {step_arcmin: 180, precession_periods: 60}
  sky: {nside: 16, fwhm_arcmin: 240}
noise: {iterations: 1}
map: {nside: 16, tolerance: 1e-9}
splits: {pairs: [periods]}
ensemble: {realisations: 6, batch_size: 4}
compute: {ranks: 2}
