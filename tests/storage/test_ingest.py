import pytest

from ldpstream.readers.checks.refusals import UnrecognizedMessages
from ldpstream.readers.messages import Decoder
from ldpstream.readers.sums.summaries import Summarizer
from ldpstream.storage.files import LocalFiles
from ldpstream.storage.ingest import Ingester
from support import worlds


def test_a_new_stream_that_cannot_be_decoded_is_held_with_its_cause():
    study = worlds.study()
    chunk = Decoder({"type": "record", "name": "Empty", "fields": []}).chunk([b"not an event"], study)
    with pytest.raises(UnrecognizedMessages, match=r"No message from events could be decoded.*--avro-schema"):
        Ingester(Summarizer(study), LocalFiles(), None, 0, [], [], has_had_rows=False).take_chunk("events", chunk)
