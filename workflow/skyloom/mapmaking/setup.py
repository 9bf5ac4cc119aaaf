"""Choose the filter lengths, tiles and noise models for a stream."""

from skyloom.core.errors import Refusal
from skyloom.core.parallel import Team
from skyloom.instrument.noise import NoiseModel
from skyloom.mapmaking.settings import MapSettings
from skyloom.mapmaking.sharing.memory import pointing_budget_bytes
from skyloom.mapmaking.sharing.tiling import make_tiles
from skyloom.mapmaking.signal.nearest import Nearest
from skyloom.mapmaking.signal.pointing import Pointing
from skyloom.mapmaking.signal.templates import Templates
from skyloom.mapmaking.weights.filter import default_filter_length, samples_per_great_circle
from skyloom.mapmaking.weights.form import Weights
from skyloom.mapmaking.weights.independent import IndependentNoise
from skyloom.streams.model import Stream

LONG_TILE_BATCHES = 8
_LONG_STREAM_SAMPLES = 1 << 25


def build_pointing(stream: Stream, settings: MapSettings, team: Team, *, long_tiles: bool = False) -> Pointing:
    stokes = len(settings.stokes)
    templates = Templates(stream, settings.templates, settings.spin_harmonics, settings.azimuth_bins)
    if templates.labels and settings.method == "binned":
        raise Refusal(f"{stream}: templates need a solve, and 'method' is binned; use --method gls")
    # Long tiles hold whole pointing periods; short ones spread a small stream over many cores.
    batches = LONG_TILE_BATCHES if long_tiles or stream.samples >= _LONG_STREAM_SAMPLES else 1
    fewest = 1 if settings.method == "binned" else 2  # a lone sample measures only its own offset
    tiles = make_tiles(stream, _filter_lengths(stream, settings), batches, fewest, team)
    mine = team.share(tiles, [tile.rows * tile.fft_length for tile in tiles])
    budget = pointing_budget_bytes(team, mine, settings.nside, stokes, settings.memory_gb, stream)
    return Pointing(team, mine, settings.nside, stokes, Nearest(), templates, budget)


def _filter_lengths(stream: Stream, settings: MapSettings) -> list[int]:
    if settings.filter_length or settings.method == "binned":
        return [settings.filter_length or 2] * len(stream.chunks)
    turns: dict[str, float] = {}
    for chunk in sorted(stream.chunks, key=len, reverse=True):
        turns[chunk.detector] = turns.get(chunk.detector) or samples_per_great_circle(chunk)
    return [default_filter_length(chunk, chunk.noise, turns[chunk.detector]) for chunk in stream.chunks]


def build_weights(stream: Stream, settings: MapSettings, pointing: Pointing) -> Weights:
    """N^-1 from the chunks' own models. A binned map of data that have none weighs all alike."""
    unweighted = settings.method == "binned" and all(chunk.noise is None for chunk in stream.chunks)
    models = {}
    with pointing.team.together():
        for index in dict.fromkeys(tile.chunk_index for tile in pointing.tiles):
            chunk = stream.chunks[index]
            model = NoiseModel(net=chunk.sample_rate_hz**-0.5) if unweighted else chunk.noise
            if model is None:
                raise Refusal(
                    f"{chunk}: attribute 'net' is missing, so there is no noise model; "
                    "add net, knee_hz and alpha, or run `skyloom noise` and pass --noise "
                    "(in Python, use estimate_noise)"
                )
            model.check(str(chunk))
            if settings.method == "destripe":
                if chunk.circles is None:
                    raise Refusal(f"{chunk}: 'method' destripe fits one offset a circle; run `skyloom average` first")
                model = NoiseModel(net=model.net)
            models[index] = model
    return IndependentNoise(pointing.team, pointing.tiles, models)
