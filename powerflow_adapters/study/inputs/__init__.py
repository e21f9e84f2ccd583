"""A study's data as people save them: profiles, histories of errors, and covariances."""

from .options import HistoryOptions, ProfileOptions, TableOptions
from .profiles import Profiles, read_profiles
from .text import InputError, read_text

__all__ = [
    "HistoryOptions",
    "InputError",
    "ProfileOptions",
    "Profiles",
    "TableOptions",
    "read_profiles",
    "read_text",
]
