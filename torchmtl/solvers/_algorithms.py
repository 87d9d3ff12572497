"""The former place of the algorithms."""

from torchmtl._algorithms import *  # noqa: F403
