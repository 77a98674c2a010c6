"""truststore and pyOpenSSL each replace the class of urllib3's TLS contexts."""

from contextlib import contextmanager

import pytest
import truststore
import urllib3
from urllib3.contrib import pyopenssl

from ..stacks import *  # noqa: F403

STACKS = {
    "truststore": (truststore.inject_into_ssl, truststore.extract_from_ssl),
    "pyopenssl": (pyopenssl.inject_into_urllib3, pyopenssl.extract_from_urllib3),
}


@pytest.fixture(params=STACKS, autouse=True)
def stack(request):
    @contextmanager
    def injected():
        inject, extract = STACKS[request.param]
        inject()
        try:
            assert request.param in type(urllib3.util.create_urllib3_context()).__module__
            yield
        finally:
            extract()

    return injected
