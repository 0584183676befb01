import os

from hypothesis import settings

os.environ.setdefault("MPLBACKEND", "Agg")
settings.register_profile("quick", max_examples=6, deadline=None, derandomize=True, database=None)
settings.load_profile("quick")
