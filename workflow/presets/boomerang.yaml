# The paper's balloon: 20,196,000 samples at one degree a second, on about 6e5 pixels.
simulation:
  scan: balloon
  sample_rate_hz: 60
  periods: 3
  period_s: 112200
  balloon: {sweep_deg: 80}
  detectors: [{name: B150, net: 150, knee_hz: 0.07}]
  sky: {nside: 1024, fwhm_arcmin: 10, cmb: scdm}
map: {nside: 1024, filter_length: 131072}
spectrum: {lmax: 1000, bin_width: 50, apodise_deg: 1}
