"""What the names and units of columns say about longitude and latitude."""

import re

import numpy as np

from srinv_mpi.base import Array, InputError
from srinv_mpi.base.conversion import convert

LONGITUDE, LATITUDE, DEGREES = "longitude", "latitude", "degrees"
_BY_UNIT = {
    LONGITUDE: re.compile(r"(deg(rees?)?|°)[ _]?(e|east|west)", re.IGNORECASE),
    LATITUDE: re.compile(r"(deg(rees?)?|°)[ _]?(n|north|south)", re.IGNORECASE),
}
# The sky's names come last, since lon_dec is a longitude in decimal degrees.
_BY_WORD = (
    (LONGITUDE, re.compile(r"[gextrcu]?(lons?|long|lng)(deg|dd)?|longitud(es?)?")),
    (LATITUDE, re.compile(r"[gextrcu]?lats?(deg|dd)?|latitud(es?)?")),
    (LONGITUDE, re.compile(r"ra(j|deg)?|ascension")),
    (LATITUDE, re.compile(r"dec(l|j|deg)?|de(j|deg)|declination")),
)
# The brackets after a name, which give its unit, may also hold a direction, a datum or a remark.
_IN_DEGREES = re.compile(
    r"(\D*[\W_])?(deg(rees?)?|°|º|decimal)(?![ _]?[cfk]\b)([\W_]\D*|[nesw]\w*)?"
    r"|dd|[nesw1]|(wgs|nad|epsg|etrs|gda).*|[jb]\d{4}|icrs"
)


def angle_role(name: str | None, unit: str | None) -> str | None:
    """Whether a column says that it is a longitude or a latitude."""
    words = [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])", name or "")]
    words += re.findall(r"[a-z]+", (name or "").lower())
    roles = [role for role, pattern in _BY_UNIT.items() if pattern.fullmatch(unit or "")]
    roles += [role for role, pattern in _BY_WORD if any(map(pattern.fullmatch, words))]
    # Alpha and delta are the sky's only with an equinox, and x_dec is x in decimal degrees.
    if sky := re.match(r"(alpha|delta)(win|peak)?_?[jb](2000|1950)", (name or "").lower()):
        roles.append(LONGITUDE if sky[1] == "alpha" else LATITUDE)
    return roles[0] if roles and words[:2] not in (["x", "dec"], ["y", "dec"]) else None


def require_angles_first(names: list[str], units: list[str | None]) -> None:
    """Refuses a term's columns if they say that the first two are not longitude and latitude."""
    roles = list(map(angle_role, names, units))
    for at, wanted in enumerate((LONGITUDE, LATITUDE)):
        if roles[at] != wanted and (roles[at] or wanted in roles):
            other = at if roles[at] else roles.index(wanted)
            raise InputError(
                f"lonlat takes the column order longitude, then latitude, but the columns are "
                f"{', '.join(names)}, and {names[other]!r} is a {roles[other]}: give them in that "
                "order, with --x or on="
            )


def is_in_degrees(unit: str | None) -> bool:
    """An angle that states no unit is."""
    return not unit or bool(_IN_DEGREES.fullmatch(unit.lower()))


def in_degrees(values: Array, name: str, unit: str | None) -> Array:
    if unit is None or is_in_degrees(unit):
        return values
    if (found := convert(values, unit, DEGREES)) is None:
        raise InputError(
            f"lonlat takes angles, but column {name!r} is in {unit}: convert it to degrees, or, "
            "if the stated unit is wrong, give the right one with --units"
        )
    return np.where(np.abs(np.abs(found) - 90) < 1e-5, np.round(found), found)  # a rounded pole
