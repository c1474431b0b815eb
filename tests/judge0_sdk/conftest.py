"""`test_judge0.py` runs these files. Run in any other way, they stop before a client is imported."""

from harness.offline import require_offline

require_offline()
