from elasticapm.transport.http_base import HTTPTransportBase
from elasticapm.utils import json_encoder


class Memory(HTTPTransportBase):
    """Keeps what would be sent, after the agent's own scrubbing."""

    events = []

    def start_thread(self, pid=None):
        """It has nothing to send, so it needs none."""

    def queue(self, event_type, data, flush=False):
        self.events.append(json_encoder.dumps(self._process_event(event_type, data)))
