"""A study's data as people save them: profiles, histories of errors, and covariances."""

from .covariance import read_covariance
from .history import History, read_history
from .options import HistoryOptions, ProfileOptions, TableOptions
from .profiles import Profiles, read_profiles
from .text import InputError, read_text

__all__ = [
    "History",
    "HistoryOptions",
    "InputError",
    "ProfileOptions",
    "Profiles",
    "TableOptions",
    "read_covariance",
    "read_history",
    "read_profiles",
    "read_text",
]
