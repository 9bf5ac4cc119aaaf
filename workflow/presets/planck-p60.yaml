# The paper's P60: 14 months at 30 GHz, averaged on 10,200 circles of 1,980 samples.
simulation:
  sample_rate_hz: 33
  periods: 10200
  period_s: 3600
  circles: true
  spinner: {step_arcmin: 2.5, precession_deg: 0}
  sky: {nside: 256, fwhm_arcmin: 33}
map: {nside: 256}
