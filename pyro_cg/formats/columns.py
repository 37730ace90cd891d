"""The names that people give to columns and arrays."""

import re

_WORDS = {
    "radius": ("r", "rad", "radius", "radii"),
    "diameter": ("d", "dia", "diam", "diameter", "diameters"),
    "pressure": ("p", "pressure"),
    "centres": (
        "centre",
        "centres",
        "center",
        "centers",
        "xy",
        "pos",
        "position",
        "positions",
        "coords",
    ),
}
_PLACE = "(c|pos|position|coord|coordinate|centre|center|centroid|points?|0)?"


def meaning(name: str) -> str | None:
    """x, y, z, radius, diameter, pressure or centres; None for any other name."""
    bare = re.sub(r"[_ /]([nuµμcm]?m|px|pa)$", "", name.strip().lower())
    bare = re.sub(r"^(disk|disc|particle|grain|circle)s?", "", re.sub(r"[\W_]", "", bare))
    if axis := re.fullmatch(f"{_PLACE}([xyz]){_PLACE}", bare):
        return axis[2]
    if axis := re.fullmatch(r"points([012])", bare):  # ParaView's CSV
        return "xyz"[int(axis[1])]
    return next((key for key, words in _WORDS.items() if bare in words), None)
