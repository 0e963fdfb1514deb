"""Network-wide recovery by peeling, which goes beyond the paper.

==============  ================================================================
``protocol``    the loop: who says what, and when
``device``      the two roles ...
``server``
``messages``    ... and what they exchange
``sensor``      how well a prediction fits a measurement, exact or noisy
``calibration`` estimating the sensors, for ``noise="auto"``
``faults``      warnings that the sensors are not as they were taken to be
``search``      finding new columns in the rows that are left unexplained
``circles``     where a complex signal differs: circles for pairs of points
``settle``      signs, masks and values on the columns found
``masks``       guessing the part of a mask that a device's rows leave open
==============  ================================================================
"""

from .device import Device, View
from .messages import Signs, SignVotes
from .server import Server

__all__ = ["Device", "Server", "SignVotes", "Signs", "View"]
