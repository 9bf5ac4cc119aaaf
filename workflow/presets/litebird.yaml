# Like the 140 GHz channel of LiteBIRD's mid-frequency telescope; docs/forecasts.md gives the source of the figures.
# The scan, plate, beam and knee are the published ones. To keep the stream to 0.8 GB, it has a fifth of the sample
# rate, and one detector for one year stands for 366 for three: its net gives their 6.38 uK arcmin in Q and U.
simulation:
  scan: precessing
  precessing: {spin_rpm: 0.05, opening_angle_deg: 50, precession_deg: 45, precession_period_s: 11540.88}
  sample_rate_hz: 6.2
  periods: 1461
  period_s: 21600
  hwp_hz: 0.65
  single_precision: true
  detectors: [{name: M1-140, net: 2.081, knee_hz: 0.02, alpha: -1, f_min_hz: 1.0e-5}]
  sky: {nside: 128, fwhm_arcmin: 30.8, polarised: true, frame: galactic}
map: {nside: 128, stokes: IQU, frame: galactic}
