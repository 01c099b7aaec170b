"""Sizes past which stochpe refuses at once, before it does any work."""

from stochpe.errors import StochpeError

MAX_LMAX = 64
#: Of a random sky, each of whose samples factorises a matrix over all its modes.
MAX_FIELD_LMAX = 32
#: The numbers in its Fisher matrices, of which each epoch and calibrated baseline has its own.
MAX_FISHER_NUMBERS = 2**25
MAX_EPOCHS = 1000
#: Of a full-resolution store or an exact point. H1–V1 reaches it at 5.5 kHz.
MAX_ORDERS = 1024
MAX_FREQUENCIES = 2**21
MAX_SEGMENTS = 2**24
MAX_SETTINGS_BYTES = 1_000_000
MAX_INTERVAL_ROWS = 100_000
MAX_NSIDE = 256
#: Of the narrowband search of the whole sky.
MAX_ALL_SKY_NSIDE = 64
MAX_DRAWS = 100_000
#: Of one radiometer run.
MAX_SPECTRA = 16
#: The bins that are combined on each side of one.
MAX_NEIGHBOURS = 128
#: Of one radiometer or narrowband run.
MAX_TARGETS = 256
#: Targets times bins, which a narrowband search holds in memory.
MAX_TARGET_ESTIMATES = 2**25
#: The widest bins of a narrowband search's stores, over the narrowest.
MAX_BIN_RATIO = 64
#: Pixels times bins, which take 24 bytes each on disk.
MAX_ALL_SKY_ESTIMATES = 2**32
#: The wider bands of a spectrum.
MAX_BANDS = 1000


def check_lmax(lmax: int) -> None:
    is_whole = hasattr(lmax, "__index__") and not isinstance(lmax, bool)
    if not (is_whole and 0 <= lmax <= MAX_LMAX):
        raise StochpeError(f"lmax is {lmax!r}, but must be a whole number from 0 to {MAX_LMAX}.")


def check_nside(nside: int, largest: int = MAX_NSIDE) -> None:
    powers_of_two = [2**n for n in range(largest.bit_length())]
    if isinstance(nside, bool) or nside not in powers_of_two:
        raise StochpeError(f"nside is {nside}, but must be a power of 2 up to {largest}.")


def check_orders(orders: int, baseline: str) -> None:
    if orders > MAX_ORDERS:
        raise StochpeError(
            f"With no cut in l, {baseline} needs sidereal orders up to {orders}, and the limit is "
            f"{MAX_ORDERS}. Lower the top of the band."
        )
