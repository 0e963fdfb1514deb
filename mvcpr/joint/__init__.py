"""Network-wide recovery, which goes beyond the paper.

Device i reads y = |Φ s_i|^2 on M rows. Its *view* s_i is one sparse signal s, less the entries that
its *mask* hides. The devices and a server find s together, and only a device reads its y and Φ.

There are two searches. They share no state, so either can be read without the other.

==============  ================================================================
``protocol``    **start here:** chooses a search, and checks its answer
``peel/``       the search for exact data on sparse rows, by ratios that agree
``climb/``      the search for all other data, on the likelihood of a row
``messages``    what the devices and the server exchange
``device``      what the devices of both searches have in common
``answer``      what both searches return
``fitting``     their shared mathematics: masks, signs, values and evidence
``calibration`` estimating the sensors, for ``noise="auto"``
``by_hand``     the public ``Device`` and ``Server``, which wrap the peel's
==============  ================================================================

A row *meets* a column if Φ is nonzero there. These words are used throughout:

==========  ====================================================================
term        φ_mn s_n, what one entry of the signal adds to one row
prediction  a, the sum of a row's terms under a mask. The row should read |a|^2
explained   a row that does so, within the tolerance or the noise
dark        a row that meets no entry of the view. A *private* row meets just one
sign        that of an entry, or its phase. A *turn* is a change of it
component   a set of entries whose relative signs are known
worth       the log likelihood of a row, over that of an outlier: ``steps/sensor.py``
evidence    a log likelihood ratio, such as the worth with a column less that without
gain        what a sensor reads for a unit of intensity. (Two messages use it for evidence)
==========  ====================================================================
"""

from .by_hand import Device, Server
from .device import View
from .messages import Signs, SignVotes
from .peel import circles as circles  # The chapter on complex signals calls it.

__all__ = ["Device", "Server", "SignVotes", "Signs", "View"]
