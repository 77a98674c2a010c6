from elasticapm.transport.http_base import HTTPTransportBase
from elasticapm.utils import json_encoder


class Memory(HTTPTransportBase):
    """A transport that stores events in memory, after the agent has scrubbed them."""

    events = []

    def start_thread(self, pid=None):
        """Start no thread, because nothing is sent."""

    def queue(self, event_type, data, flush=False):
        self.events.append(json_encoder.dumps(self._process_event(event_type, data)))
