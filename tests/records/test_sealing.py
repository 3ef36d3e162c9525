"""Sealed frames: equal for replicas, unreadable without their key and place, and never taken for plain ones."""

import io
import pickle
import random

import pytest

from codedmr_spark.errors import ShuffleError
from codedmr_spark.records import codec, sealing
from codedmr_spark.records.sealing import BlockKey
from codedmr_spark.records.spill import SpillFile
from codedmr_spark.streaming.records import Records, column
from codedmr_spark.streaming.sorting import Sorter

import scratch

pytestmark = pytest.mark.short

KEY, PLACE = BlockKey.generate(encrypts=True), (7, 2, 5)
NOISE = random.Random(1).randbytes(3000)
FRAMES = [NOISE, b"", b"again " * 1000, NOISE]


def packed(frames, key=KEY, place=PLACE):
    seal = key.seal(*place)
    return [codec.pack(frame, seal) for frame in frames]


def unpacked(parts, key=KEY, place=PLACE):
    block = b"".join(parts)
    return list(codec.unpack(io.BytesIO(block), len(block), key.seal(*place)))


@pytest.mark.parametrize("piece", [16 << 20, 1000, len(NOISE) + 16, len(NOISE) + 15])
def test_frames_of_any_number_of_pieces_come_back(monkeypatch, piece):
    monkeypatch.setattr(sealing, "_PIECE_BYTES", piece)
    assert unpacked(packed(FRAMES)) == FRAMES


def test_replicas_give_equal_bytes_and_nothing_else_does():
    assert packed(FRAMES, pickle.loads(pickle.dumps(KEY))) == packed(FRAMES)
    elsewhere = [packed([NOISE], place=place)[0] for place in [(8, 2, 5), (7, 3, 5), (7, 2, 6)]]
    copies = [*packed([NOISE, NOISE]), *elsewhere, *packed([NOISE], BlockKey.generate(encrypts=True))]
    assert len({copy[100:132] for copy in copies}) == 6
    assert not any(NOISE[100:132] in copy for copy in copies)


def test_frames_are_compressed_before_they_are_sealed():
    assert len(packed([b"again " * 1000])[0]) < 100


def test_block_opens_only_with_its_key_in_its_place_and_order():
    parts = packed(FRAMES)
    others = [{"key": BlockKey.generate(encrypts=True)}, {"place": (8, 2, 5)}, {"place": (7, 5, 2)}]
    for block, keywords in [*((parts, other) for other in others), (parts[::-1], {}), (parts[1:], {})]:
        with pytest.raises(ShuffleError, match="does not open"):
            unpacked(block, **keywords)


def test_no_byte_of_a_sealed_frame_can_change_or_go():
    (frame,) = packed([NOISE[:40]])
    for at in range(len(frame)):
        with pytest.raises(ShuffleError):
            unpacked([frame[:at], bytes([frame[at] ^ 1]), frame[at + 1 :]])
    with pytest.raises(ShuffleError, match="does not open"):
        unpacked([frame[:-1]])


def test_reader_and_writer_that_disagree_on_encryption_fail():
    plain = BlockKey.generate(encrypts=False)
    with pytest.raises(ShuffleError, match="its reader has no key"):
        unpacked(packed(FRAMES), plain)
    with pytest.raises(ShuffleError, match="is not encrypted, and should be"):
        unpacked(packed(FRAMES, plain))


def test_key_does_not_print_its_secret():
    assert repr(KEY) == str(KEY) == "BlockKey()"


@pytest.fixture(params=[True, False], ids=["with-cryptography", "without"])
def can_seal(request, monkeypatch):
    if not request.param:
        monkeypatch.setattr(sealing, "obstacle", lambda: "no such package")
    return request.param


def test_spill_is_sealed_wherever_it_can_be(tmp_path, can_seal):
    file, run = SpillFile(str(tmp_path)), []
    for frame in FRAMES:
        file.append(run, frame)
    assert list(file.read(run)) == FRAMES
    (content,) = scratch.open_scratch_files(tmp_path)
    assert (NOISE[100:132] in content) != can_seal


def sort_with_spills(folder, **keywords):
    batches = (Records(column([b"%d" % n]), column([NOISE])) for n in range(9))
    return Sorter(None, 8000, str(folder), **keywords).sort(batches)


def test_streaming_sort_seals_its_runs_wherever_it_can(tmp_path, can_seal):
    result = sort_with_spills(tmp_path)
    next(result)
    assert (contents := scratch.open_scratch_files(tmp_path))
    assert any(NOISE[100:132] in content for content in contents) != can_seal


def test_encrypted_application_writes_nothing_that_it_cannot_seal(tmp_path, monkeypatch):
    monkeypatch.setattr(sealing, "obstacle", lambda: "no such package")
    for write in lambda: next(sort_with_spills(tmp_path, encrypted=True)), lambda: packed(FRAMES):
        with pytest.raises(ShuffleError, match=r"no such package.*Install cryptography"):
            write()
