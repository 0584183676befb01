import os

from hypothesis import Phase, settings

os.environ.setdefault("MPLBACKEND", "Agg")
# The examples are mostly seeds, and shrinking a failed one takes minutes for no gain.
PHASES = (Phase.explicit, Phase.generate)
settings.register_profile("quick", max_examples=6, deadline=None, derandomize=True, database=None, phases=PHASES)
settings.load_profile("quick")
