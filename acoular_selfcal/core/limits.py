"""Limits on the size of a job, checked before anything large is allocated, and those that all stages share."""

MAX_CHANNELS = 4096
MAX_GRID_POINTS = 2_000_000
#: In one recording. So many take minutes to fit already.
MAX_FITTED_SOURCES = 200
#: For the cross-spectral matrices of one recording, in double precision. Calibrating takes up to four times as much.
MAX_CSM_BYTES = 16 * 2**30
#: For the arrays in a calibration file.
MAX_CALIBRATION_BYTES = 4 * 2**30
#: Converters may delay a channel by this many samples. The fit repairs that much, and the screening names any more.
ORDINARY_DELAY = 18
#: Between two channels, a sensor's delay cannot be told from the source's direction.
FEWEST_CHANNELS = 3
#: A band has this many bins, at least, before a delay can be told from a phase.
BROADBAND = 12


def check_channels(num_channels: int) -> None:
    """Refuse more channels than the limit."""
    if num_channels > MAX_CHANNELS:
        raise ValueError(
            f'{num_channels:,} channels are more than the limit of {MAX_CHANNELS:,}. '
            'Check that samples and channels are not swapped, or calibrate the array in parts.'
        )


def check_num_sources(num_sources: int | None, num_channels: int) -> None:
    """Refuse more sources than the limit, or than the cross-spectra of one bin hold numbers."""
    most = min(MAX_FITTED_SOURCES, num_channels**2)
    if num_sources is not None and num_sources > most:
        raise ValueError(
            f'{num_sources:,} sources are more than the limit of {most} for {num_channels} channels. '
            'Leave out --num-sources (num_sources in Python), and their number is found from the data.'
        )


def check_grid(num_points: int) -> None:
    """Refuse more grid points than the limit."""
    if num_points > MAX_GRID_POINTS:
        raise ValueError(
            f'A grid of {num_points:,} points is larger than the limit of {MAX_GRID_POINTS:,}. '
            'Use a coarser grid: sources are refined between its points.'
        )


def check_csm(num_bins: int, num_channels: int) -> None:
    """Refuse too many channels, or cross-spectral matrices that need more memory than the limit."""
    check_channels(num_channels)
    size = 16 * int(num_bins) * int(num_channels) ** 2
    if size > MAX_CSM_BYTES:
        raise ValueError(
            f'The cross-spectra of {num_channels:,} channels in {num_bins:,} bins need {size / 2**30:,.1f} GiB, '
            f'more than the limit of {MAX_CSM_BYTES / 2**30:g} GiB. Use a smaller block size.'
        )
