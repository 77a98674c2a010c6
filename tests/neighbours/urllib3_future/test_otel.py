from ..otel.test_otel import *  # noqa: F403
