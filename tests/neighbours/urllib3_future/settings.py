# The Makefile puts urllib3-future on this site's PYTHONPATH, where it is imported as urllib3.
from ...site.settings import *
