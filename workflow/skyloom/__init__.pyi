from .calibration.report import CalibrationResult as CalibrationResult
from .calibration.stage import calibrate as calibrate
from .circles.averaging import average as average
from .config.loading import snakefile as snakefile
from .core.errors import Refusal as Refusal
from .instrument.beams import Beam as Beam
from .instrument.noise import NoiseModel as NoiseModel
from .mapmaking.api import make_map as make_map
from .mapmaking.settings import MapSettings as MapSettings
from .mapmaking.solver import MapResult as MapResult
from .maps.images import cutout as cutout
from .maps.reader import read_map as read_map
from .maps.skymap import SkyMap as SkyMap
from .maps.writer import write_map as write_map
from .noise.estimation import estimate_noise as estimate_noise
from .noise.result import NoiseEstimate as NoiseEstimate
from .simulation.api import simulate as simulate
from .spectra.estimator import Spectrum as Spectrum
from .spectra.estimator import power_spectrum as power_spectrum
from .streams.model import Chunk as Chunk
from .streams.model import Stream as Stream
from .streams.reader import read_stream as read_stream
from .streams.writer import write_stream as write_stream

__version__: str
from .cleaning.stage import CleanResult as CleanResult
from .cleaning.stage import clean as clean
