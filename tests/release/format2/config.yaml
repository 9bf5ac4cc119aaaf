simulation:
  periods: 12
  period_s: 120
  sample_rate_hz: 0.5
  spinner: {step_arcmin: 900, precession_periods: 6}
  detectors:
    - {name: A, net: 10, knee_hz: 0.01, time_constant_s: 1}
    - {name: B, net: 10, knee_hz: 0.01, offset_deg: 20}
    - {name: C, net: 10, knee_hz: 0.01, offset_deg: 20, offset_direction_deg: 90}
  shared_modes: [{net: 10, knee_hz: 0.1}]
  sky: {nside: 2, fwhm_arcmin: 600}
map: {nside: 2, pointing: nearest, tolerance: 1e-10, partial: true}
ensemble: {realisations: 4}
