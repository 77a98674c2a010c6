import http.client

import pytest
import requests.adapters
import urllib3


@pytest.fixture(autouse=True)
def _urllib3_is_the_fork():
    assert hasattr(urllib3, "HttpVersion"), "Run this site with `make test-neighbours`."
    assert requests.adapters.PoolManager is urllib3.PoolManager
    assert not issubclass(urllib3.connection.HTTPConnection, http.client.HTTPConnection)
