import numpy as np
import pytest
import soundfile
import torch
from hcopy import deviation, hcopy, voice, write_wave
from htk_tools import needs_htk, run_htk

from hmmtorch.errors import InputError
from hmmtorch.features.config import FrontEndConfig
from hmmtorch.features.front_end import FrontEnd
from hmmtorch.htk.formats.config import write_htk_config
from hmmtorch.htk.formats.parameters import read_htk_parameters


def config_file(folder, lines):
    path = folder / "hcopy.cfg"
    path.write_text("SOURCEFORMAT = WAV\nTARGETRATE = 100000\n" + lines.replace("; ", "\n") + "\n")
    return path


def tolerance(kind):
    # HTK runs Levinson-Durbin in float32.
    return 2e-2 if kind.startswith(("LP", "PLP")) else 1e-3


def test_reproduces_every_file_that_htk_wrote(data_root):
    paths = sorted((data_root / "htk/features").glob("*.htk"))
    assert paths
    for path in paths:
        name, config, _ = path.name.split(".")
        samples, rate = soundfile.read(data_root / f"htk/audio/{name}.wav", dtype="float32")
        front_end = FrontEnd.from_htk_config(path.with_name(f"{config}.cfg"), sample_rate=rate)
        features, counts = front_end(torch.tensor(samples)[None])
        theirs = read_htk_parameters(path)
        assert (front_end.htk_kind, counts.item()) == (theirs.kind, len(theirs.features))
        assert deviation(features[0], theirs.features) < tolerance(theirs.kind), path.name


@needs_htk
@pytest.mark.parametrize(
    ("rate", "lines"),
    [
        (16000, "TARGETKIND = MFCC"),
        (16000, "TARGETKIND = MFCC_0_D_A_T_Z; DELTAWINDOW = 3; ACCWINDOW = 1; THIRDWINDOW = 4"),
        (16000, "TARGETKIND = MFCC_E_D_A_T; SIMPLEDIFFS = T; ACCWINDOW = 3"),
        (16000, "TARGETKIND = MFCC_E_Z; ESCALE = 0.5; SILFLOOR = 20; USEHAMMING = F; PREEMCOEF = 0.0"),
        (16000, "TARGETKIND = MFCC_E; RAWENERGY = F; ZMEANSOURCE = T; ENORMALISE = F; CEPLIFTER = 0"),
        (16000, "TARGETKIND = MFCC_0_E; ZMEANSOURCE = T; CEPSCALE = 10; DOUBLEFFT = T; USEPOWER = T"),
        (16000, "TARGETKIND = MFCC_0; WARPFREQ = 1.12; WARPLCUTOFF = 300; WARPUCUTOFF = 6000"),
        (
            8000,
            "TARGETKIND = PLP_0; WARPFREQ = 0.85; WARPLCUTOFF = 400; WARPUCUTOFF = 3000; LOFREQ = 125; HIFREQ = 3800",
        ),
        (16000, "TARGETKIND = PLP_E_0_Z; USEPOWER = T; COMPRESSFACT = 0.5; LPCORDER = 16; CEPSCALE = 10"),
        (16000, "TARGETKIND = FBANK_E_Z; NUMCHANS = 40; LOFREQ = 64; HIFREQ = 8000; CEPSCALE = 2"),
        (16000, "TARGETKIND = MELSPEC_D; HIFREQ = 4010; WINDOWSIZE = 320000; TARGETRATE = 50000"),
        (16000, "TARGETKIND = MELSPEC; WINDOWSIZE = 80000; TARGETRATE = 72500.0; NUMCHANS = 8"),
        (16000, "TARGETKIND = LPCEPSTRA_E_D_Z; LPCORDER = 10; NUMCEPS = 10; CEPSCALE = 3; RAWENERGY = F"),
        (16000, "TARGETKIND = LPCEPSTRA; LPCORDER = 16; NUMCEPS = 12; CEPLIFTER = 0"),
        (16000, "TARGETKIND = LPDELCEP; LOFREQ = 300"),
        (8000, "TARGETKIND = LPREFC_E_Z; LPCORDER = 8; CEPSCALE = 2"),
        (8000, "TARGETKIND = LPC_D; LPCORDER = 18"),
        (16000, "TARGETKIND = MFCC_0 # note; HPARM: NUMCEPS = 010; NUMCEPS = 5; HWAVE: NUMCHANS = 9; HREC: X = 1"),
        (16000, "TARGETKIND = FBANK_D_A; NUMCHANS = 128; WINDOWSIZE = 100000; LOFREQ = 20; HIFREQ = 7600"),
        (8000, "TARGETKIND = MFCC_E_D_Z; NUMCHANS = 24; NUMCEPS = 19; CEPLIFTER = 1; PREEMCOEF = 1; SILFLOOR = 0"),
        (8000, "TARGETKIND = PLP_E_D_A; LPCORDER = 20; NUMCEPS = 16; COMPRESSFACT = 0.25; DOUBLEFFT = T"),
        (16000, "TARGETKIND = MFCC_0_D_A; USESILDET = F; SPEECHTHRESH = 12; ADDDITHER = 0; FORCELEFTBI = T"),
        (11025, "TARGETKIND = MFCC_E_D"),
        (22050, "TARGETKIND = MFCC_0; LOFREQ = 80; HIFREQ = 7500; WINDOWSIZE = 200000"),
        (22050, "TARGETKIND = PLP_0; USEPOWER = T; SOURCERATE = 454"),
        (44100, "TARGETKIND = MFCC_0; WINDOWSIZE = 200000"),
        (44100, "TARGETKIND = MFCC_0; SOURCERATE = 226.757"),
        (48000, "TARGETKIND = FBANK; WINDOWSIZE = 250000"),
    ],
)
def test_agrees_with_hcopy(tmp_path, rate, lines):
    config, wave = config_file(tmp_path, lines), voice(rate)
    theirs, front_end = hcopy(config, wave, rate), FrontEnd.from_htk_config(config, rate)
    assert front_end.htk_kind == theirs.kind
    for needs_gradient in (False, True):
        features, _ = front_end(wave[None].requires_grad_(needs_gradient))
        assert deviation(features[0].detach(), theirs.features) < tolerance(theirs.kind)


@needs_htk
@pytest.mark.parametrize("lines", ["MFCC_E_0", "MFCC_E; ENORMALISE = F", "PLP_0; USEPOWER = T", "FBANK_E_D"])
def test_agrees_with_hcopy_on_digital_silence(tmp_path, lines):
    config = config_file(tmp_path, f"TARGETKIND = {lines}")
    for wave in (torch.cat([torch.zeros(2000), voice()]), torch.zeros(2000)):
        features, _ = FrontEnd.from_htk_config(config)(wave[None])
        np.testing.assert_allclose(features[0], hcopy(config, wave, 16000).features, atol=1e-3, rtol=1e-5)


@needs_htk
@pytest.mark.parametrize("kind", ["MFCC_E_N_D_A", "MFCC_0_N_D_Z", "MFCC_E_N_D_Z"])
def test_suppressed_energy_agrees_with_hlist(tmp_path, kind):
    # HCopy refuses to save _N, which HTK applies as it reads each frame.
    config, wave = config_file(tmp_path, f"TARGETKIND = {kind}"), voice()
    listing = run_htk("HList", "-r", "-C", config, write_wave(tmp_path / "in.wav", wave))
    features, _ = FrontEnd.from_htk_config(config)(wave[None])
    assert deviation(features[0], np.loadtxt(listing.splitlines())) < 1e-3


@needs_htk
@pytest.mark.parametrize(
    "settings",
    [
        {"sample_rate": 16000},
        {"sample_rate": 22050, "kind": "plp", "power": True, "low_frequency": 100},
        {"sample_rate": 8000, "kind": "lpcc", "c0": False, "energy": True},
    ],
)
def test_hcopy_computes_our_features_from_an_exported_config(tmp_path, settings):
    front_end = FrontEnd(FrontEndConfig(**settings))
    write_htk_config(tmp_path / "ours.cfg", front_end.to_htk_config())
    wave = voice(front_end.sample_rate)
    theirs = hcopy(tmp_path / "ours.cfg", wave, front_end.sample_rate)
    assert deviation(front_end(wave[None])[0][0], theirs.features) < tolerance(theirs.kind)
    assert FrontEnd.from_htk_config(tmp_path / "ours.cfg").sample_rate == front_end.sample_rate


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "gbk"])
def test_a_config_reads_the_same_however_it_was_saved(tmp_path, encoding):
    text = "# 特征参数\r\ntargetkind=mfcc_e\r\n\r\nTARGETRATE\t= 1e5 # 十毫秒\r\nNUMCEPS = 9"
    (tmp_path / "config").write_bytes(text.encode(encoding))
    front_end = FrontEnd.from_htk_config(tmp_path / "config")
    assert (front_end.htk_kind, front_end.dimension, front_end.frame_shift) == ("MFCC_E", 10, 0.01)


@pytest.mark.parametrize("setting", [{"kind": "lfcc"}, {"splice": 2}, {"normalization": "speaker"}, {"window": "hann"}])
def test_export_names_what_htk_lacks(setting):
    with pytest.raises(InputError, match=next(iter(setting))):
        FrontEnd(FrontEndConfig(sample_rate=16000, **setting)).to_htk_config()


@pytest.mark.parametrize(
    ("line", "named"),
    [
        ("ADDDITHER = 1.0", "ADDDITHER"),
        ("HPARM: V1COMPAT = T", "V1COMPAT"),
        ("USESILDET = T", "USESILDET"),
        ("CMEANDIR = cmn", "CMEANDIR"),
        ("HWAVE: STEREOMODE = LEFT", "STEREOMODE"),
        ("CMEANDIR = means", "CMEANDIR"),
        ("NUMCHANS = many", "line 4: NUMCHANS"),
        ("NUMCHANS = 100000000", "NUMCHANS"),
        ("NUMCEPS = 40", "NUMCEPS"),
        ("HIFREQ = 9000", "HIFREQ"),
        ("WINDOWSIZE = 25", "WINDOWSIZE"),
        ("WARPFREQ = 1.1", "WARPLCUTOFF"),
        ("SOURCERATE = 1250", "SOURCERATE"),
        ("SOURCEKIND = LPC", "SOURCEKIND"),
        ("TARGETKIND = MFCC_V", "MFCC_V"),
        ("TARGETKIND = MFCC_A", "MFCC_A"),
        ("TARGETKIND = MFCC_N_D", "_N"),
        ("TARGETKIND = LPC_0", "_0"),
        ("TARGETKIND = FBANK_0", "_0"),
    ],
)
def test_an_unsupported_setting_is_refused_by_name(tmp_path, line, named):
    with pytest.raises(InputError, match=named):
        FrontEnd.from_htk_config(config_file(tmp_path, f"TARGETKIND = MFCC; {line}"), 16000)


def test_a_variable_that_htk_ignores_gets_a_warning(tmp_path):
    (tmp_path / "cfg").write_text("TARGETKIND = MFCC\nTARGETRATE = 100000\nNUMCHAN = 26\n")
    with pytest.warns(UserWarning, match="line 3: NUMCHAN .* Did you mean NUMCHANS"):
        assert FrontEnd.from_htk_config(tmp_path / "cfg").config.channels == 20
