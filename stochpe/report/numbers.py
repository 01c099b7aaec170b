"""Numbers rounded to their errors. An error keeps two digits, and its value ends at the same."""

import math
from decimal import Decimal

from stochpe.display import Symbol

#: Numbers of these orders of magnitude are written with no power of ten.
_WRITTEN_OUT = range(-3, 4)
#: A float has no more digits than this.
_DIGITS = 16
#: ln B is written with a power of ten only from this one up.
_VAST_LOG_BAYES = 9
_STACKED = "display:inline-block;vertical-align:middle;font-size:.75em;line-height:1.1"


def fixed(value: float, decimals: int) -> Symbol:
    """Round to this many decimal places."""
    return _signed(f"{value:z.{decimals}f}")


def number(value: float, digits: int = 3) -> Symbol:
    """Round to this many significant digits."""
    if not math.isfinite(value):
        return _signed(str(value))
    if value == 0:
        return _signed("0")
    rounded = Decimal(f"{value:.{digits - 1}e}")
    power = _power_to_take_out(rounded)
    return _times_ten_to(_signed(f"{rounded.scaleb(-power):zf}"), power)


def exact(value: float, digits: int = 10) -> Symbol:
    """Write a number that a user gave, such as the edge of a prior."""
    mantissa, _, power = f"{value:z.{digits}g}".partition("e")
    symbol = _times_ten_to(_signed(mantissa), int(power or 0))
    return Symbol(
        symbol.plain, symbol.html.removeprefix("1×"), symbol.latex.removeprefix(r"1\times")
    )


def limit(value: float, error: float = 0.0) -> Symbol:
    """Write a limit to two digits, as papers do, or three for a terminal.

    No digit lies beyond the first of its sampling `error`.
    """
    most = _digits_within(value, error)
    short = number(value, min(most, 2))
    return Symbol(number(value, min(most, 3)).plain, short.html, short.latex)


def below(value: float, error: float = 0.0) -> Symbol:
    """Write a limit after a "<"."""
    bound = limit(value, error)
    return Symbol(f"< {bound.plain}", f"&lt;&nbsp;{bound.html}", f"<{bound.latex}")


def sampling_error(value: float, error: float) -> Symbol:
    """Write a limit's error to one digit: in per cent of it, unless it is near zero."""
    if error >= abs(value):
        return number(error, 1)
    percent = number(100 * error / abs(value), 1)
    return Symbol(f"{percent.plain}%", f"{percent.html}%", rf"{percent.latex}\%")


def with_error(value: float, error: float, digits: int = 2) -> Symbol:
    """Write value ± error, with this many digits of the error."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return number(value, 4)
    place, power = _place_and_power(value, error, digits)
    return _plus_or_minus(value, error, place, power)


def within(value: float, width: float) -> Symbol:
    """Round a value as if `width` were its error, but keep its units digit."""
    place, _ = _place_and_power(value, width, 2)
    return _signed(_rounded(value, min(place, 0), 0))


def log_bayes(value: float, error: float) -> Symbol:
    """Write ln B to at most four decimals, and with a power of ten only if it is vast."""
    place, power = _place_and_power(value, max(error, 1e-3), 2)
    if power < _VAST_LOG_BAYES:
        power = 0
    return _plus_or_minus(value, max(error, 1e-4), place, power)


def interval(low: float, median: float, high: float) -> Symbol:
    """Write a median with the two sides of its interval."""
    sides = (high - median, median - low)
    if not max(sides) > 0:
        return number(median, 4)
    shorter_side = min(side for side in sides if side > 0)
    place, power = _place_and_power(median, shorter_side, 2)
    middle = _signed(_rounded(median, place, power))
    up, down = (_rounded(side, place, power) for side in sides)
    whole = Symbol(
        f"{middle.plain} +{up} -{down}",
        f'{middle.html}<span style="{_STACKED}">+{up}<br>−{down}</span>',
        f"{middle.latex}^{{+{up}}}_{{-{down}}}",
    )
    return _times_ten_to(whole, power, brackets=True)


def _digits_within(value: float, error: float) -> int:
    """Return how many digits of a value reach the first of its error."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return _DIGITS
    place, _ = _place_and_power(value, error, 1)
    return max(Decimal(value).adjusted() - place + 1, 1)


def _place_and_power(value: float, error: float, digits: int) -> tuple[int, int]:
    """Return the power of ten of the last digit to keep, and the one to take out."""
    size = Decimal(max(abs(value), error))
    first_place_of_error = Decimal(f"{error:.{digits - 1}e}").adjusted()
    place = max(first_place_of_error + 1 - digits, size.adjusted() - _DIGITS)
    return place, _power_to_take_out(round(size, -place))


def _power_to_take_out(rounded: Decimal) -> int:
    order = rounded.adjusted()
    return 0 if order in _WRITTEN_OUT else order


def _rounded(value: float, place: int, power: int) -> str:
    """Return the digits of a value that is rounded to 10^place, in units of 10^power."""
    return f"{round(Decimal(value), -place).scaleb(-power):zf}"


def _plus_or_minus(value: float, error: float, place: int, power: int) -> Symbol:
    middle = _signed(_rounded(value, place, power))
    side = _rounded(error, place, power)
    whole = Symbol(
        f"{middle.plain} ± {side}",
        f"{middle.html}&nbsp;±&nbsp;{side}",
        rf"{middle.latex}\pm{side}",
    )
    return _times_ten_to(whole, power, brackets=True)


def _signed(digits: str) -> Symbol:
    """Give a page a true minus sign."""
    return Symbol(digits, digits.replace("-", "−"), digits)


def _times_ten_to(symbol: Symbol, power: int, brackets: bool = False) -> Symbol:
    if not power:
        return symbol
    form = "({})" if brackets else "{}"
    return Symbol(
        f"{form.format(symbol.plain)}e{power}",
        f"{form.format(symbol.html)}×10<sup>{_signed(str(power)).html}</sup>",
        rf"{form.format(symbol.latex)}\times10^{{{power}}}",
    )
