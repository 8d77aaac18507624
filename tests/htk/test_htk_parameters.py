import numpy as np
import pytest
from damage import damaged
from htk_tools import needs_htk, run_htk
from hypothesis import given

from hmmtorch.errors import InputError
from hmmtorch.htk.formats.parameters import read_htk_parameters, write_htk_parameters

VALUES = np.c_[np.random.default_rng(0).normal(5, 10, (20, 2)), np.full(20, 3)].astype(np.float32)
STEP = np.ptp(VALUES) / 65534
# Two frames of one USER value, 1 and -2, 10 ms apart.
TINY = bytes.fromhex("00000002 000186a0 0004 0009 3f800000 c0000000")


@needs_htk
@pytest.mark.parametrize("compressed", [False, True])
@pytest.mark.parametrize("checksum", [False, True])
def test_htk_and_we_read_back_what_we_write(tmp_path, compressed, checksum):
    write_htk_parameters(tmp_path / "a", VALUES, 0.0125, "MFCC_E", compressed=compressed, checksum=checksum)
    ours, theirs = read_htk_parameters(tmp_path / "a"), np.loadtxt(run_htk("HList", "-r", tmp_path / "a").splitlines())
    assert (ours.kind, ours.frame_shift, ours.compressed, ours.checksum) == ("MFCC_E", 0.0125, compressed, checksum)
    for values in ours.features, theirs:
        np.testing.assert_allclose(values, VALUES, atol=STEP * compressed, rtol=1e-6)


def test_reads_either_byte_order(tmp_path):
    for data in TINY, bytes.fromhex("02000000 a0860100 0400 0900 0000803f 000000c0"):
        (tmp_path / "a").write_bytes(data)
        assert read_htk_parameters(tmp_path / "a").features.tolist() == [[1], [-2]]


def test_a_flipped_bit_or_a_lost_end_is_noticed(tmp_path):
    write_htk_parameters(tmp_path / "a", VALUES, checksum=True)
    good = (tmp_path / "a").read_bytes()
    for data, cause in (good[:50] + bytes([good[50] ^ 1]) + good[51:], "checksum"), (good[:-9], "cut short"):
        (tmp_path / "a").write_bytes(data)
        with pytest.raises(InputError, match=cause):
            read_htk_parameters(tmp_path / "a")


@given(data=damaged(TINY))
def test_damage_gives_frames_or_an_input_error(tmp_path, data):
    (tmp_path / "a.htk").write_bytes(data)
    try:
        features = read_htk_parameters(tmp_path / "a.htk").features
    except InputError as error:
        assert "a.htk" in str(error)
    else:
        assert features.nbytes <= 2 * len(data)
