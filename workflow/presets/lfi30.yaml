# Planck LFI's four 30 GHz radiometers for a year, as averaged circles, one for every four hours.
# Knees, slopes and angles are those of the NPIPE instrument model (ESA and the Planck Collaboration).
# Each has twice the published net of the channel, 148.1 uK sqrt(s).
simulation:
  sample_rate_hz: 32.5079365
  periods: 2190
  period_s: 14400
  circles: true
  spinner: {step_arcmin: 9.863, precession_deg: 7.5, precession_periods: 1095}
  sky: {nside: 128, fwhm_arcmin: 33.1, polarised: true, frame: galactic, synchrotron_uk: 500, free_free_uk: 2000}
  detectors:
    - {name: LFI27M, net: 296.2, knee_hz: 0.17453, alpha: -0.927379, f_min_hz: 1.15e-5,
       offset_deg: 4.345964, offset_direction_deg: 153.9872, pol_angle_deg: 67.24}
    - {name: LFI27S, net: 296.2, knee_hz: 0.108792, alpha: -0.907011, f_min_hz: 1.15e-5,
       offset_deg: 4.345964, offset_direction_deg: 153.9872, pol_angle_deg: -22.46}
    - {name: LFI28M, net: 296.2, knee_hz: 0.130082, alpha: -0.931046, f_min_hz: 1.15e-5,
       offset_deg: 4.375677, offset_direction_deg: -153.42353, pol_angle_deg: 112.75}
    - {name: LFI28S, net: 296.2, knee_hz: 0.0430834, alpha: -0.900085, f_min_hz: 1.15e-5,
       offset_deg: 4.375677, offset_direction_deg: -153.42353, pol_angle_deg: 22.45}
map: {nside: 128, stokes: IQU, frame: galactic}
