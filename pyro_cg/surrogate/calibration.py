from typing import NamedTuple


class Calibration(NamedTuple):
    dof: float = 0

    @classmethod
    def of(cls, a, n):
        return cls()


UNCALIBRATED = Calibration()
