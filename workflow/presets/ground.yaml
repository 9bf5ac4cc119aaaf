# 128 polarised detectors on the ground, under an atmosphere of three modes: 9,216,000 samples.
simulation:
  scan: ground
  sample_rate_hz: 20
  periods: 4
  period_s: 900
  chunk_periods: 1
  ground: {elevations_deg: [45, 60], sweep_deg: 12}
  detectors:
    - {name: A, net: 300, knee_hz: 0.05}
    - {name: B, net: 300, knee_hz: 0.05, pol_angle_deg: 90}
  focal_plane: {horns: 64, diameter_deg: 3, net_scatter: 0.15}
  shared_modes:
    - {net: 300, knee_hz: 1.0, scatter: 0.1}
    - {net: 300, knee_hz: 0.3, pattern: along}
    - {net: 300, knee_hz: 0.3, pattern: across}
  sky: {nside: 256, fwhm_arcmin: 30, polarised: true}
map: {nside: 256, stokes: IQU, partial: true}
spectrum: {bin_width: 128, apodise_deg: 1}
