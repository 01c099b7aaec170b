"""Numbers rounded to their errors. An error keeps two digits, and its value ends at the same."""

import math
from decimal import Decimal

from stochpe.display import Symbol

#: Numbers of these orders of magnitude are written with no power of ten.
_WRITTEN_OUT = range(-3, 4)
#: A float has no more digits than this.
_DIGITS = 16
_STACKED = "display:inline-block;vertical-align:middle;font-size:.75em;line-height:1.1"


def fixed(value: float, decimals: int) -> Symbol:
    return _signed(f"{value:z.{decimals}f}")


def number(value: float, digits: int = 3) -> Symbol:
    """Round to this many significant digits."""
    if not math.isfinite(value):
        return _signed(str(value))
    rounded = Decimal(f"{value:.{digits - 1}e}")
    power = 0 if not value or rounded.adjusted() in _WRITTEN_OUT else rounded.adjusted()
    return _times(_signed(f"{rounded.scaleb(-power):zf}" if value else "0"), power)


def exact(value: float, digits: int = 10) -> Symbol:
    """Write a number that a user gave, such as the edge of a prior."""
    mantissa, _, power = f"{value:z.{digits}g}".partition("e")
    symbol = _times(_signed(mantissa), int(power or 0))
    return Symbol(
        symbol.plain, symbol.html.removeprefix("1×"), symbol.latex.removeprefix(r"1\times")
    )


def limit(value: float) -> Symbol:
    """Write a limit to two digits, as papers do. A terminal shows three."""
    short = number(value, 2)
    return Symbol(number(value, 3).plain, short.html, short.latex)


def below(value: float) -> Symbol:
    own = limit(value)
    return Symbol(f"< {own.plain}", f"&lt;&nbsp;{own.html}", f"<{own.latex}")


def with_error(value: float, error: float, digits: int = 2) -> Symbol:
    if not (math.isfinite(value) and 0 < error < math.inf):
        return number(value, 4)
    place, power = _place_and_power(value, error, digits)
    return _plus_or_minus(value, error, place, power)


def within(value: float, width: float) -> Symbol:
    """Round a value as if `width` were its error."""
    return _signed(_rounded(value, min(_place_and_power(value, width, 2)[0], 0), 0))


def log_bayes(value: float, error: float) -> Symbol:
    """Write ln B to at most four decimals, and with a power of ten only if it is vast."""
    place, power = _place_and_power(value, max(error, 1e-3), 2)
    return _plus_or_minus(value, max(error, 1e-4), place, power * (power >= 9))


def interval(low: float, median: float, high: float) -> Symbol:
    """Write a median with the two sides of its interval."""
    sides = high - median, median - low
    if not max(sides) > 0:
        return number(median, 4)
    place, power = _place_and_power(median, min(side for side in sides if side > 0), 2)
    middle = _signed(_rounded(median, place, power))
    up, down = (_rounded(side, place, power) for side in sides)
    stacked = f'<span style="{_STACKED}">+{up}<br>−{down}</span>'
    whole = Symbol(
        f"{middle.plain} +{up} -{down}",
        middle.html + stacked,
        f"{middle.latex}^{{+{up}}}_{{-{down}}}",
    )
    return _times(whole, power, brackets=True)


def _place_and_power(value: float, error: float, digits: int) -> tuple[int, int]:
    """Return the power of ten of the last digit to keep, and the one to take out."""
    size, place = Decimal(max(abs(value), error)), Decimal(f"{error:.{digits - 1}e}").adjusted()
    place = max(place + 1 - digits, size.adjusted() - _DIGITS)
    order = round(size, -place).adjusted()
    return place, 0 if order in _WRITTEN_OUT else order


def _rounded(value: float, place: int, power: int) -> str:
    return f"{round(Decimal(value), -place).scaleb(-power):zf}"


def _plus_or_minus(value: float, error: float, place: int, power: int) -> Symbol:
    middle, side = _signed(_rounded(value, place, power)), _rounded(error, place, power)
    whole = Symbol(
        f"{middle.plain} ± {side}",
        f"{middle.html}&nbsp;±&nbsp;{side}",
        rf"{middle.latex}\pm{side}",
    )
    return _times(whole, power, brackets=True)


def _signed(digits: str) -> Symbol:
    return Symbol(digits, digits.replace("-", "−"), digits)


def _times(symbol: Symbol, power: int, brackets: bool = False) -> Symbol:
    if not power:
        return symbol
    form = "({})" if brackets else "{}"
    return Symbol(
        f"{form.format(symbol.plain)}e{power}",
        f"{form.format(symbol.html)}×10<sup>{_signed(str(power)).html}</sup>",
        rf"{form.format(symbol.latex)}\times10^{{{power}}}",
    )
