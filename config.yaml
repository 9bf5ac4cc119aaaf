# skyloom's settings. Any key may be left out; paths count from the working directory.
version: 1  # The version of this file's format.
preset: null  # A named experiment, whose settings stand in for the defaults.
output_dir: results  # Where results go.
log_dir: logs  # Where logs and timings go.

input:  # Your own data. With no files, the simulation below is used.
  files: []  # Paths or glob patterns.
  format: null  # skyloom, toast, litebird, planck-lfi, planck-hfi or table. null: recognised by content.
  frame: null  # Frame of the pointing, where the files do not record it.
  unit: null  # Unit of the signal, where the files do not record it.
  ignore_flags: false  # Keep flagged samples, as litebird_sim's own binner does.
  flag_mask: null  # The bits of a detector's flags that mark bad samples. null: all, or for TOAST 7.
  columns: {}  # Names in the file, by role: signal, time, ra, dec, psi, flags, good, elevation, and more; see the manual.
  templates: []  # Table columns to keep as templates.
  hdu: null  # Name or number of the FITS table, or its path in an HDF5 file. null: the first that has the signal column.
  angle_unit: null  # Unit of a table's angles, if it does not say.
  time_unit: null  # Unit of a table's time, if it does not say.
  sample_rate_hz: null  # For a table without a time column.
  simultaneous: true  # Take tables that cover the same times as different detectors.
  iau: false  # The polarisation angle follows the IAU convention, not COSMO.
  ideal_plate: false  # Take a half-wave plate as ideal, even if the files say that it is not.
  psi_offsets_deg: {}  # Added to the polarisation angle, by detector.
  time_constants_s: {}  # A single pole for every stage to undo, by detector.

simulation:  # The simulated survey. Ensembles for input files use its seed and its sky.
  seed: 1  # With the realisation and a detector's name, this fixes every random number.
  realisation: 0  # Number of the CMB and noise realisation. Ensembles count from 1.
  content: sum  # signal, noise, or their sum.
  scan: spinner  # Which of the scans below is flown.
  sample_rate_hz: 8.0  # Samples a second.
  periods: 720  # Number of pointing periods.
  period_s: 3600.0  # Duration of each.
  chunk_periods: null  # Periods in each chunk. null: one chunk a detector.
  noise_pieces: []  # Piecewise stationary noise: the chunks take these in turn.
  #   net_factor: Multiplies each detector's net.
  #   knee_factor: Multiplies each detector's knee.
  hwp_hz: 0.0  # Rotation rate of an ideal half-wave plate; 0 for none.
  circles: false  # Draw the averaged circles of a strictly periodic spinner directly, without the full stream.
  single_precision: false  # Store the signal in 4 bytes a sample.
  orbital_dipole: false  # Add the orbital and solar dipoles at each sample's direction, and store the velocity, for `calibrate`.
  gains:  # Factors on the sky and the dipoles, one for each detector and period.
    spread: 0.0  # Rms difference of a detector's mean gain from 1.
    drift: 0.0  # Rms of each detector's slow drift.
    drift_periods: 50.0  # Pointing periods over which that drift stays correlated.
    jitter: 0.0  # Rms of the part that is new in each period.
  spinner:  # A Planck-like scan, in ecliptic coordinates.
    spin_rpm: 1.0  # Turns a minute.
    opening_angle_deg: 85.0  # From the spin axis to the boresight.
    step_arcmin: 30.0  # How far the axis moves along the ecliptic after each period.
    precession_deg: 7.5  # Radius of the cone that the axis follows about the ecliptic.
    precession_periods: 360.0  # Pointing periods in one precession.
    wobble_arcmin: 0.0  # Radius of the axis's nutation.
    wobble_period_s: 323.0  # Duration of one nutation.
    spin_drift: 0.0  # Fractional amplitude of a slow change in the spin rate.
  precessing:  # A LiteBIRD-like scan, whose axis precesses all the time, in ecliptic coordinates.
    spin_rpm: 0.05  # Turns a minute.
    opening_angle_deg: 50.0  # From the spin axis to the boresight.
    precession_deg: 45.0  # From the direction away from the Sun to the spin axis.
    precession_period_s: 11540.88  # Duration of one precession.
    orbit_days: 365.25  # Duration of one orbit of the Sun. Shorten it to cover the sky with few samples.
  balloon:  # A BOOMERanG-like scan, in equatorial coordinates.
    latitude_deg: -79.0  # Latitude of the flight.
    drift_deg_per_day: -34.0  # Drift in longitude, east positive.
    target_ra_deg: 85.0  # The sweeps are centred on the azimuth of this right ascension...
    target_dec_deg: -45.0  # ...and declination.
    sweep_deg: 60.0  # Full width of a sweep in azimuth.
    speed_deg_per_s: 1.0  # Speed in azimuth.
    elevations_deg: [40.0, 45.0, 50.0]  # Taken in turn, one a period.
  ground:  # A telescope on the ground, in equatorial coordinates.
    latitude_deg: -23.0  # Latitude of the site.
    target_ra_deg: 30.0  # Each period is centred on this right ascension...
    target_dec_deg: -35.0  # ...and declination.
    elevations_deg: [50.0]  # Taken in turn, each for a rising and a setting period.
    sweep_deg: 20.0  # Width in azimuth of the part at constant speed.
    speed_deg_per_s: 1.5  # Speed in azimuth.
    turnaround_s: 2.0  # Duration of each turnaround, whose samples are flagged.
  detectors:  # The focal plane, or one horn of it.
    - name: D1  # Any text without a slash. It seeds the detector's noise.
      net: 148.1  # White noise in uK sqrt(s).
      knee_hz: 0.1  # Where the 1/f noise equals the white.
      alpha: -1.0  # Slope of the 1/f noise; negative.
      f_min_hz: 0.0  # The spectrum is flat below this.
      offset_deg: 0.0  # Distance from the boresight.
      offset_direction_deg: 0.0  # Direction of that offset: 0 away from the scan's axis, 90 along the scan.
      pol_angle_deg: 0.0  # Polariser angle, counted like that direction.
      pol_efficiency: 1.0  # The factor on Q and U.
      time_constant_s: 0.0  # A single pole that the sky passes through, before the noise is added.
      beam_fwhm_arcmin: null  # Geometric mean of its own Gaussian beam's two widths. null: sky.fwhm_arcmin.
      beam_axis_ratio: 1.0  # That beam's major axis over its minor.
      beam_angle_deg: 0.0  # Angle of the major axis from the polariser, counted like psi.
      beam_file: null  # A HEALPix FITS file of b_lm, in place of the Gaussian.
  focal_plane:  # Many horns in a few lines.
    horns: 1  # Copies of `detectors`, spread evenly over a disc. Their names end in _0, _1 and so on.
    diameter_deg: 2.0  # Of that disc.
    turn_deg: 45.0  # Each horn's polarisers are turned by this from the last one's.
    net_scatter: 0.0  # Fractional scatter of the detectors' net.
  shared_modes: []  # Noise that all detectors see at once, such as the atmosphere.
  #   net: Its level at the knee, in uK sqrt(s).
  #   knee_hz: Where it has that level.
  #   alpha: Its slope; 0 is white.
  #   f_min_hz: It is flat below this.
  #   pattern: The couplings, of rms 1: all alike, a gradient along or across the scan, or random.
  #   scatter: Rms of a random part added to each coupling.
  sky:  # What they look at.
    nside: 64  # Resolution of the simulated sky. Above map.nside, it brings sub-pixel error.
    frame: null  # Frame of its pixels. null: that of the first of `maps`, or else map.frame, or else the scan's.
    sampling: pixel  # pixel: constant within its pixels. exact: the smooth sky at each sample's true direction.
    polarised: false  # Simulate Q and U too.
    fwhm_arcmin: 60.0  # Width of the Gaussian beam.
    cmb: planck2018  # planck2018, scdm (the paper's), none, or the path of a C_l or D_l table.
    cosmology:  # Changes to the cosmology that `cmb` names, as CAMB's parameters. null keeps its own.
      r: null  # Tensor-to-scalar ratio at 0.05 / Mpc, with the tilt of single-field inflation. The named ones have 0.
      Alens: null  # Factor on the power of the lensing potential; below 1, it stands for delensing.
      tau: null  # Optical depth to reionisation.
      As: null  # Scalar amplitude at 0.05 / Mpc, such as 2.1e-9.
      ns: null  # Scalar spectral index.
      H0: null  # Hubble constant in km/s/Mpc. The universe stays flat.
      ombh2: null  # Density of baryons, times h^2.
      omch2: null  # Density of cold dark matter, times h^2.
      mnu: null  # Sum of the neutrinos' masses in eV.
    table_kind: null  # What that table holds, if it does not say.
    table_unit: null  # K, mK or uK, whose square is that table's unit, if it does not say.
    dipole: false  # Add the solar dipole.
    synchrotron_uk: 0.0  # Peak of a thick Galactic disc, 10% polarised.
    free_free_uk: 0.0  # Peak of a thin Galactic disc.
    clusters: 0  # Number of SZ clusters.
    cluster_uk: -500.0  # Central decrement of the faintest, before the beam.
    sources: 0  # Number of point sources.
    source_uk: 200.0  # Peak of the faintest, after the beam.
    maps: []  # Your own maps.
    #   path: A HEALPix FITS file, added as it is: no beam is applied but the detectors' own.
    #   frame: Needed if its header does not say.
    #   unit: K, mK or uK; needed if its header does not say.
    #   column: The column to read: its name, its number from 0, or three names as "I,Q,U".

clean:  # Cleaning.
  enabled: null  # Flag spikes, interference and steps, and drop bad detectors. null: only for input files.

calibrate:  # Calibration.
  period_s: null  # Fit a gain about this often. null: one for each of the stream's periods, or else chunks.
  observer: earth  # earth or l2: whose velocity the ephemeris gives, if the stream has none.
  measure_noise: false  # Weigh by the noise as measured, even if the stream has a model.
  enabled: null  # Fit the gains against the dipoles, and take out both. null: only for a simulation with the orbital dipole.
  mask: null  # A HEALPix file; sky where it is 0 stays out of the fit.
  mask_frame: null  # Needed if the mask's header does not say.
  mask_column: null  # The mask's column. null: the first.

average:  # Circle averaging.
  enabled: null  # Average each period into one circle. null: only a simulated spinner with no plate or shared noise.
  bins: null  # Bins of phase. null: the samples in one turn.
  join: false  # Treat the circles as one stationary stream, as the paper does. The map is noisier.

noise:  # Noise estimation.
  iterations: 3  # Most rounds with the GLS map; they end once the noise settles. 0: the binned map, as in the paper.
  per_chunk: false  # Fit a law to each chunk. Chunks that differ get their own levels anyway.
  shared_modes: auto  # Modes of noise that simultaneous detectors share: a number, or auto to find it.
  mode_gains: false  # Take the detectors' couplings to their common mode as their relative gains.
  model: auto  # What weighs the map. fit: the law. table: as measured. auto: the law where it fits. "true": the stream's own.
  mask: null  # A HEALPix file; sky where it is 0 stays out of the estimate.
  mask_frame: null  # Needed if the mask's header does not say.
  mask_column: null  # The mask's column. null: the first.

map:  # Map-making.
  nside: 64  # HEALPix resolution.
  stokes: I  # I or IQU.
  method: gls  # gls, binned, or destripe (one offset an averaged circle).
  pointing: auto  # nearest takes the sky as constant in each pixel, bilinear as smooth. auto lets the data choose.
  sources: auto  # auto finds bright sources that the pointing cannot describe, and keeps them from spreading stripes.
  deconvolve_beams: false  # Undo each detector's own beam, and map the sky under their mean round beam.
  tolerance: 1.0e-06  # Stop when the residual is this fraction of the right-hand side.
  norm: l2  # The norm of that rule: l2 or linf.
  max_iterations: 1000  # Give up after this many iterations.
  allow_unconverged: false  # Go on even then.
  filter_length: null  # Samples that the noise filter spans. null: chosen from the scan and the knee.
  preconditioner: auto  # auto, diagonal (the paper's), two-level or folded.
  min_rcond: 0.001  # IQU pixels with a lower reciprocal condition number stay unsolved.
  templates: []  # Names of the stream's templates to fit with the map.
  spin_harmonics: 0  # Fit this many harmonics of the spin phase.
  azimuth_bins: 0  # Fit a signal in this many bins of azimuth.
  azimuth_span: horizon  # Whether those bins divide the whole horizon, or only what the scan covers.
  azimuth_slopes: false  # Fit a slope in each of those bins too, which smooth pickup needs.
  airmass: true  # Fit the airmass, where the stream holds an elevation that changes.
  memory_gb: null  # Memory to use on each node; pointing that does not fit is streamed. null: what is free.
  frame: null  # ecliptic, galactic or equatorial. null: the stream's, or that of a simulated sky's pixels.
  source_mask: null  # A HEALPix mask, 0 on bright sources.
  source_mask_frame: null  # Needed if the mask's header does not say.
  partial: false  # Write only the observed pixels, and a flat image of them.
  checkpoint_seconds: 600.0  # Time between checkpoints.

splits:  # Maps of parts of the data. An ensemble makes a null test of each difference.
  pairs: []  # Split maps and their differences to make: halves of the mission, odd and even periods.
  detectors: []  # Detectors to map alone. The first is differenced with each of the others.

spectrum:  # Band powers.
  lmax: null  # Highest multipole. null: twice nside.
  bin_width: null  # Multipoles in a band. null: chosen from nside and the sky fraction.
  mask: null  # A HEALPix file of weights from 0 to 1.
  mask_frame: null  # Needed if the mask's header does not say.
  mask_column: null  # The mask's column. null: the first.
  apodise_deg: 0.0  # Width of the taper at every edge.
  weights: auto  # Of the pixels: uniform, inverse-variance, or auto, which suits the map's signal-to-noise.
  pure_b: false  # Keep E modes out of B. Edges need apodise_deg.
  cross: null  # Take the ensemble's band powers from the cross-spectrum of this split, which needs no noise model.
  beam_fwhm_arcmin: null  # Gaussian beam to remove. null: a deconvolved map's own, else the simulated one, and none for input files.
  pixel_window: true  # Remove the pixel window.

ensemble:  # Monte Carlo realisations.
  realisations: 0  # How many. Raising it computes only the new ones; the debiased spectrum needs at least 3.
  batch_size: 25  # Realisations in one job.
  content: all  # all: noise-only, signal-only and summed maps. Or only one kind.
  store_maps: true  # Store the maps in the batches, so that a change under `spectrum` solves none again.
  sacc: false  # Also write band powers, windows and covariance as SACC. Needs the extra `sacc`.
  keep_maps: false  # Write each realisation's maps.
  keep_streams: false  # Write each realisation's stream.

compute:  # Parallelism, and your cluster's settings. Changing them reruns nothing.
  ranks: 1  # MPI ranks of each stage that handles streams.
  threads: null  # Threads of each rank. null: on one rank all cores, or 4 in a submitted job; else 1.
  nodes: null  # Nodes to spread the ranks over. null: SLURM chooses.
  launcher: null  # The command that starts ranks. null: srun with PMI-2 in a SLURM job, else mpiexec.
  account: null  # SLURM account.
  partition: null  # SLURM partition.
  modules: []  # Environment modules to load before each stage.
variants: {}  # Named sets of changes to the above, such as {quiet: {simulation.detectors.D1.net: 50}}, to run and compare.
paper: null  # Redo the experiments of Natoli et al. (2001) at this scale, instead of all the above.
