"""Run `make bench`. Each part runs in its own process, because it needs its own settings."""

import os
import platform
import subprocess
import sys
from importlib.metadata import version

PARTS = {
    "round_trips": [[]],
    "views": [["sqlite"], ["postgresql"]],
    "upstream": [[]],
    "scale": [[]],
}
PACKAGES = ["django", "django-allauth", "social-auth-app-django", "mozilla-django-oidc", "requests"]

chosen = sys.argv[1:] or list(PARTS)
if not set(chosen) <= set(PARTS):
    sys.exit(f"The parts are: {', '.join(PARTS)}.")
print(f"Python {platform.python_version()}, {os.cpu_count()} cores,", platform.machine())
print(", ".join(f"{name} {version(name)}" for name in PACKAGES), flush=True)
for part in chosen:
    for arguments in PARTS[part]:
        if status := subprocess.call([sys.executable, "-m", f"benchmarks.{part}", *arguments]):
            sys.exit(status)
