"""Multi-view compressive phase retrieval: the executable companion to arXiv:2505.24651."""

from . import baselines, experiments, joint, paper, theory
from .baselines.alone import recover_alone
from .files import load, save
from .joint.protocol import recover_jointly
from .matrices import bernoulli_matrix, regular_matrix
from .messages import Transcript
from .model import Setting, Truth, measure, simulate
from .network import Network
from .paper.protocol import recover
from .recovery import Recovery, RecoveryWarning
from .report import Report, diagnose
from .scoring import relative_error, successes
from .sensors import SensorModel
from .theory.disjunct import disjunctness

__all__ = [
    "Network",
    "Recovery",
    "RecoveryWarning",
    "Report",
    "SensorModel",
    "Setting",
    "Transcript",
    "Truth",
    "baselines",
    "bernoulli_matrix",
    "diagnose",
    "disjunctness",
    "experiments",
    "joint",
    "load",
    "measure",
    "paper",
    "recover",
    "recover_alone",
    "recover_jointly",
    "regular_matrix",
    "relative_error",
    "save",
    "simulate",
    "successes",
    "theory",
]

# A sweep must be able to tell if the library is patched from here on.
experiments.software.note_bindings()
