# The paper's whole mission, mapped without averaging: 1,211,760,000 samples in a file of 4.8 GB.
simulation:
  sample_rate_hz: 33
  periods: 10200
  period_s: 3600
  single_precision: true
  spinner: {step_arcmin: 2.5, precession_deg: 0}
  sky: {nside: 256, fwhm_arcmin: 33}
average: {enabled: false}
noise: {iterations: 1}
map: {nside: 256}
