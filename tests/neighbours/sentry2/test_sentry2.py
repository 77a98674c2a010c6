from ..sentry.test_sentry import *  # noqa: F403
