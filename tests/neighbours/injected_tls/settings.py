from ...site.settings import *
