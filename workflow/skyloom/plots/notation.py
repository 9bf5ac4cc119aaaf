"""Units and numbers as a paper prints them, in plain Unicode, so that they suit both figures and pages."""

import re
from math import floor, isfinite, log10

ELL = "\N{SCRIPT SMALL L}"
_MINUS, _TIMES = "\N{MINUS SIGN}", "\N{MULTIPLICATION SIGN}"
_RAISED = str.maketrans("-0123456789", "⁻⁰¹²³⁴⁵⁶⁷⁸⁹")


def unit_text(unit: object) -> str:
    """uK2 as µK². A unit that is no temperature stays as the user wrote it."""
    found = re.fullmatch(r"([umn]?K)(\^?2)?", text := str(unit or ""))
    return found[1].replace("u", "µ") + "²" * bool(found[2]) if found else text


def squared_text(unit: object) -> str:
    return f"{unit_text(unit)}²" if str(unit).isalpha() else f"({unit_text(unit)})²"


def with_unit(label: str, unit: object) -> str:
    return f"{label} [{unit_text(unit)}]" if unit else label


def number_text(value: float, digits: int = 3) -> str:
    """With a power of ten where the number would need many zeros."""
    value = float(f"{value:.{digits}g}")
    if not value or not isfinite(value) or 1e-3 <= abs(value) < 1e5:
        return f"{value:g}".replace("-", _MINUS)
    exponent = floor(log10(abs(value)))
    factor = f"{value / 10**exponent:.{digits}g}{_TIMES}"
    return re.sub(f"^(-?)1{_TIMES}", r"\1", factor).replace("-", _MINUS) + power_of_ten(exponent)


def power_of_ten(exponent: int) -> str:
    return f"10{str(exponent).translate(_RAISED)}"
