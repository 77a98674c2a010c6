from contextlib import contextmanager, suppress

import pytest
from opentelemetry.instrumentation.django import DjangoInstrumentor
from opentelemetry.instrumentation.requests import RequestsInstrumentor
from opentelemetry.instrumentation.urllib3 import URLLib3Instrumentor
from opentelemetry.sdk.resources import Resource
from opentelemetry.sdk.trace import TracerProvider
from opentelemetry.sdk.trace.export import SimpleSpanProcessor
from opentelemetry.sdk.trace.export.in_memory_span_exporter import InMemorySpanExporter

from ..reporting import CALLS, servers, test_the_tool_sees_our_calls_and_no_secret  # noqa: F401


class OpenTelemetry(InMemorySpanExporter):
    also_records = (*CALLS, "status_code")

    def __init__(self):
        super().__init__()
        self.provider = TracerProvider(resource=Resource({}))  # Detects no resources.
        self.provider.add_span_processor(SimpleSpanProcessor(self))

    @contextmanager
    def job(self):
        with suppress(Exception), self.provider.get_tracer("jobs").start_as_current_span("job"):
            yield

    def recorded(self):
        return "\n".join(span.to_json() for span in self.get_finished_spans())


@pytest.fixture
def tool():
    tool, instrumentors = (
        OpenTelemetry(),
        [DjangoInstrumentor, RequestsInstrumentor, URLLib3Instrumentor],
    )
    for instrumentor in instrumentors:
        instrumentor().instrument(tracer_provider=tool.provider)
    yield tool
    for instrumentor in instrumentors:
        instrumentor().uninstrument()
