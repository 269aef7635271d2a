"""The search for a start."""

from torchlm.fitting.search.curve import Curve
from torchlm.fitting.search.search import search
from torchlm.fitting.search.verdict import Found, Minimum

__all__ = ["Curve", "Found", "Minimum", "search"]
