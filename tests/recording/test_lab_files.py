"""Files with the faults and habits of real labs are read rightly, or say what is wrong."""

import gzip

import mne
import numpy as np
import pytest

from onphase import open_recording
from onphase.analysis import Session
from onphase.analysis._scores import read_scores
from onphase.devices import InputError
from onphase.recording._tables import read_table
from support import lab_files as lab

EEG = lab.rest(10, 250)
SECONDS = np.arange(1, 9)


def marks(recording):
    return [(round(each.onset_s, 3), each.label) for each in recording.markers]


def noted(recording, words):
    return any(words in note for note in recording.notes)


def text_stream(times, name="events"):
    return (name, "Markers", 0, [], 1000.0 + np.array(times), ["TMS"] * len(times))


def with_channel(path, channel, values):
    *head, channels, stamps, _ = lab.eeg_stream(EEG, 250)
    return lab.xdf(path, (*head, [*channels, channel], stamps, np.column_stack([EEG, values])))


def pulses(idle, code, width=1):
    return np.where((np.arange(2500) % 250 < width) & (np.arange(2500) // 250 % 9 > 0), code, idle)


# Trigger channels


@pytest.mark.parametrize("name", ["held.bdf", "held.edf"])
def test_held_codes_in_a_bdf_whatever_its_name(tmp_path, name):
    status = np.zeros(2500, int)
    for second in SECONDS:
        status[250 * second :] = 20 if second % 2 else 5
    status[:100] |= 0x10000  # BioSemi's mark for a new stretch of recording
    path = lab.edf(tmp_path / "x.bdf", EEG, 250, status=status | 0x1C0000).rename(tmp_path / name)
    recording = open_recording(path)
    assert marks(recording) == [(s, "20" if s % 2 else "5") for s in SECONDS]
    assert np.allclose(recording.read()[:, :20], EEG, atol=0.02)


@pytest.mark.parametrize(
    ("channel", "idle", "code"),
    [
        (("Trig1", "Trigger", "microvolts"), -8192000, -8191996),
        (("Markers", "Markers", ""), -1, 4),
        (("Trigger", "TRG", ""), 0, 4),
        (("triggerStream", "AUX", "code"), 0, 4),
        (("TRIGGER", "EEG", "volts"), 0, 4),
    ],
)
def test_a_trigger_channel_in_an_xdf_stream(tmp_path, channel, idle, code):
    recording = open_recording(with_channel(tmp_path / "x.xdf", channel, pulses(idle, code)))
    assert marks(recording) == [(second, "4") for second in SECONDS]
    assert (recording.notes, len(recording.eeg_indices)) == ((), 20)


def test_bits_that_switch_a_sample_apart_make_one_code(tmp_path):
    codes = pulses(0, 20, 6)
    codes[250], codes[505] = 4, 16
    path = lab.edf(tmp_path / "x.bdf", EEG, 250, status=codes)
    assert [label for _, label in marks(open_recording(path))] == ["20"] * 8


def test_a_port_that_rests_high_and_a_mask(tmp_path):
    path = lab.edf(tmp_path / "x.bdf", EEG, 250, status=pulses(128, 132, 3))
    assert marks(open_recording(path)) == [(second, "132") for second in SECONDS]
    assert noted(open_recording(path), "rests at 128")
    (tmp_path / "x.channels.csv").write_text("name,mask\nStatus,0x7F\n")
    assert marks(open_recording(path)) == [(second, "4") for second in SECONDS]


@pytest.mark.parametrize("write", [lab.brainvision, lab.edf])
def test_a_channel_is_no_trigger_by_its_name_alone(tmp_path, write):
    names = [*lab.CAP[:-1], "Trigger"]
    recording = open_recording(write(tmp_path / "x.edf", EEG, 250, names=names))
    assert recording.markers == ()
    assert noted(recording, "'Trigger' holds a signal and no codes")


def test_an_analogue_line_gives_a_marker_for_each_pulse(tmp_path):
    line = pulses(0, 4000, 3) + EEG[:, 0]
    path = lab.brainvision(tmp_path / "x", np.c_[EEG, line], 250, names=[*lab.CAP, "TTL"])
    assert marks(open_recording(path)) == [(second, "1") for second in SECONDS]


@pytest.mark.parametrize("is_steady", [False, True])
def test_a_numeric_marker_stream_that_declares_a_rate(tmp_path, is_steady):
    codes = ("codes", "Markers", 10, [], 1000.0 + SECONDS, np.full((8, 1), 4.0))
    if is_steady:
        codes = (
            "codes",
            "Markers",
            250,
            [],
            1000 + np.arange(2500) / 250,
            pulses(0, 4, 5)[:, None],
        )
    path = lab.xdf(tmp_path / "x.xdf", lab.eeg_stream(EEG, 250), codes)
    assert marks(open_recording(path)) == [(second, "4") for second in SECONDS]


def test_epochs_keep_every_event_at_its_time(tmp_path):
    events = [[("TMS", 0.0)] + [("R1", 0.4)] * (n % 2) for n in range(5)]
    wanted = sorted([(1 + 2 * n, "TMS") for n in range(5)] + [(3.4, "R1"), (7.4, "R1")])
    path = lab.eeglab_epochs(tmp_path / "x.set", EEG.reshape(5, 500, 20), 250, -1, events)
    assert marks(open_recording(path)) == wanted
    assert [each.onset_s for each in open_recording(path).unusable] == [2, 4, 6, 8]
    raw = mne.io.RawArray(EEG.T * 1e-6, mne.create_info(lab.CAP, 250, "eeg"), verbose="error")
    raw.set_annotations(mne.Annotations(*zip(*[(t, 0, name) for t, name in wanted], strict=True)))
    locked = mne.events_from_annotations(raw, {"TMS": 1}, verbose="error")
    epochs = mne.Epochs(raw, *locked, tmin=-1, tmax=0.996, baseline=None, verbose="error")
    epochs.save(tmp_path / "x-epo.fif", verbose="error")
    assert marks(open_recording(tmp_path / "x-epo.fif")) == wanted
    assert marks(Session(epochs).recording()) == wanted


# Time


@pytest.mark.parametrize(("declared", "true"), [(200, 256), (512, 500), (0, 250), (250, 250.3)])
def test_the_stamps_are_held_against_the_declared_rate(tmp_path, declared, true):
    stamps = 1000 + np.arange(2500) / true + np.random.default_rng(0).exponential(0.002, 2500)
    streams = lab.eeg_stream(EEG, declared, stamps), text_stream([1000 / true])
    recording = open_recording(lab.xdf(tmp_path / "x.xdf", *streams))
    assert recording.sfreq == round(true)
    assert noted(recording, "its time stamps show") == (declared != 250)
    assert recording.markers[0].onset_s * recording.sfreq == pytest.approx(1000, abs=1.5)
    assert recording.unusable == ()


def test_a_dropout_is_a_boundary_and_its_markers_have_no_eeg(tmp_path):
    stamps = 1000 + np.arange(2500) / 250 + 20 * (np.arange(2500) >= 1250)
    streams = lab.eeg_stream(EEG, 250, stamps), text_stream([2, 8, 14, 20, 27])
    recording = open_recording(lab.xdf(tmp_path / "x.xdf", *streams))
    assert marks(recording) == [(2, "TMS"), (7, "TMS")]
    assert [each.onset_s for each in recording.unusable] == [5]
    assert noted(recording, "1 gaps of 20 s")
    assert noted(recording, "3 of the 5 markers")
    assert "BAD boundary" in recording.to_mne().annotations.description


def test_many_lost_packets_are_no_other_rate_and_late_ones_are_no_gaps(tmp_path):
    random = np.random.default_rng(0)
    lost = np.isin(np.arange(2500), 10 * random.choice(np.arange(1, 250), 25, replace=False))
    stamps = 1000 + (np.arange(2500) + 10 * np.cumsum(lost)) / 250
    recording = open_recording(lab.xdf(tmp_path / "a.xdf", lab.eeg_stream(EEG, 250, stamps)))
    assert (recording.sfreq, len(recording.unusable)) == (250, 25)
    arrivals = np.arange(250) / 25 + random.exponential(0.02, 250) + 0.3 * (np.arange(250) == 99)
    stamps = 1000 + np.repeat(np.maximum.accumulate(arrivals), 10)
    recording = open_recording(lab.xdf(tmp_path / "b.xdf", lab.eeg_stream(EEG, 250, stamps)))
    assert (recording.sfreq, recording.unusable) == (250, ())


def test_a_stream_on_another_clock(tmp_path):
    path = lab.xdf(tmp_path / "x.xdf", lab.eeg_stream(EEG, 250), text_stream(1.7e9 + SECONDS))
    assert noted(open_recording(path), "another clock")


# Units and formats


def test_volts_that_are_called_microvolts(tmp_path):
    recording = open_recording(lab.xdf(tmp_path / "x.xdf", lab.eeg_stream(EEG * 1e-6, 250)))
    assert np.allclose(recording.read(), EEG, atol=1e-3)
    assert noted(recording, "which no EEG does")


@pytest.mark.parametrize(("factor", "unit"), [(1e-3, "mV"), (1e3, "nV"), (1 / 2.2e-4, "2,2e-4 µV")])
def test_another_wrong_scale_is_noted_and_a_table_puts_it_right(tmp_path, factor, unit):
    path = lab.brainvision(tmp_path / "x", EEG * factor, 250)
    assert noted(open_recording(path), "Its unit is probably wrong")
    (tmp_path / "x.channels.csv").write_text(f"Name;Unit\n*;{unit}\n", "cp1252")
    assert np.allclose(open_recording(path).read(), EEG, atol=1e-3)
    assert not noted(open_recording(path), "no EEG does")


def test_nexstim(tmp_path):
    counts = np.random.default_rng(0).normal(0, 10 / 0.0762951, (1450 * 5, 64))
    counts[:, :3] = 0
    counts[1450:1460, 1] = 30_000
    counts.round().astype("<i2").tofile(tmp_path / "x.nxe")
    recording = open_recording(tmp_path / "x.nxe")
    assert recording.read()[:, 4:].std() == pytest.approx(10, 0.01)
    assert marks(recording) == [(1, "1")]


def test_a_lost_micro_sign_and_a_unit_that_is_no_voltage(tmp_path):
    recording = open_recording(lab.edf(tmp_path / "a.edf", EEG, 250, unit=".V"))
    assert np.allclose(recording.read(), EEG, atol=0.06)
    assert noted(recording, "'.V'")
    with pytest.raises(InputError, match="'counts'"):
        open_recording(lab.edf(tmp_path / "b.edf", EEG, 250, unit="counts"))
    (tmp_path / "b.channels.tsv").write_text("name\tunits\n*\t0.5 uV\n")
    assert np.allclose(open_recording(tmp_path / "b.edf").read(), EEG / 2, atol=0.06)


@pytest.mark.parametrize("width", [16, 32])
def test_neuroscan(tmp_path, width):
    recording = open_recording(lab.neuroscan(tmp_path / "x.CNT", EEG, 250, width, [(2, 7)]))
    assert np.allclose(recording.read(), EEG, atol=0.06)
    assert marks(recording) == [(2, "7")]


@pytest.mark.parametrize("name", ["x.xdf.gz", "x.xdfz"])
def test_a_compressed_xdf(tmp_path, name):
    plain = lab.xdf(tmp_path / "x.xdf", lab.eeg_stream(EEG, 250), text_stream([3]))
    (tmp_path / name).write_bytes(gzip.compress(plain.read_bytes()))
    recording = open_recording(f"{tmp_path / name}#amp")
    assert np.array_equal(recording.read(), EEG.astype("f4"))
    assert marks(recording) == [(3, "TMS")]


@pytest.mark.parametrize("is_new", [False, True])
def test_openbci(tmp_path, is_new):
    lines = ["%OpenBCI Raw EEG Data", "%Sample Rate = 250.0 Hz", "%First Column = SampleIndex"]
    if is_new:
        names = [f"EXG Channel {n}" for n in range(8)] + [f"Accel Channel {n}" for n in range(3)]
        lines.append(", ".join(["Sample Index", *names, "Marker", "Timestamp (Formatted)"]))
    for at, row in enumerate(EEG[:, :8] + 50_000):
        cells = [(at + 3 * (at >= 1000)) % 256, *row.round(2), 0, 0, 1]
        cells += [5.0 * (at == 500)] * is_new
        lines.append(", ".join(map(str, [*cells, "12:00:00.000"])))
    (tmp_path / "x.txt").write_text("\r\n".join([*lines, "7, 1.2"]))
    recording = open_recording(tmp_path / "x.txt")
    assert np.allclose(recording.read() - 50_000, EEG[:, :8], atol=0.02)
    assert marks(recording) == [(2, "5")] * is_new
    assert [each.onset_s for each in recording.unusable] == [4]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("x.txt", b"1,2,3\n4,5,6\n", "does not begin with '%OpenBCI'"),
        ("x.cnt", bytes(2000), "neither Neuroscan's nor ANT"),
        ("x.edf", b"version https://git-lfs.github.com/spec/v1\n", "Git's pointer"),
        ("x.fif", b"<!DOCTYPE html><html>", "web page"),
        ("x.set", b"XDF:" + bytes(300), "is a .xdf file inside"),
        ("x.vmrk", b"[Marker Infos]", "without x.vhdr"),
    ],
)
def test_what_is_refused_is_refused_with_its_cause(tmp_path, name, content, cause):
    (tmp_path / name).write_bytes(content)
    with pytest.raises(InputError, match=cause):
        open_recording(tmp_path / name)


# What the user knows


def test_a_table_renames_types_and_adds_the_reference(tmp_path, monkeypatch):
    path = lab.brainvision(tmp_path / "x", EEG[:, :4], 250, names=["1", "2", "3", "4"])
    table = "name,new_name,type,status\n1,Fp1,,\n2,Fp2,,Bad\n3,APB,,\n4,,EOG,\nCz,,reference,\n"
    (tmp_path / "cap.csv").write_text(table)
    opened = [open_recording(path, tmp_path / "cap.csv")]
    monkeypatch.setenv("ONPHASE_CHANNELS", str(tmp_path / "cap.csv"))
    opened.append(open_recording(path))
    monkeypatch.delenv("ONPHASE_CHANNELS")
    (tmp_path / "cap.csv").rename(tmp_path / "onphase-channels.csv")
    for recording in (*opened, open_recording(path)):
        assert recording.channels == ("Fp1", "Fp2", "APB", "4", "Cz")
        assert recording.kinds == ("eeg", "eeg", "emg", "eog", "eeg")
        assert (recording.eeg_indices, recording.to_mne().info["bads"]) == ([0, 4], ["Fp2"])
        assert not recording.read()[:, 4].any()


@pytest.mark.parametrize(
    ("table", "cause"),
    [
        ("name,typ\nFp1,eog", "unknown column 'typ'"),
        ("name,type\nFq1,eog", "line 2: the recording has no channel 'Fq1'"),
        ("name,type\nFp1,eye", "'eye' is not a type"),
        ("name,type\nFp1,eog\nFP1,eeg", "second row"),
        ("name,new_name\nFp1,Fp2", "two channels named 'Fp2'"),
        ("name,units\n*,ohm", "'ohm' is not a voltage"),
        ("name,status\nFp1,broken", "Write good or bad"),
        ("name,status\n*,bad", "All the EEG channels"),
    ],
)
def test_a_mistake_in_the_table_is_named(tmp_path, table, cause):
    path = lab.brainvision(tmp_path / "x", EEG, 250)
    (tmp_path / "x.channels.csv").write_text(table)
    with pytest.raises(InputError, match=cause):
        open_recording(path)


def test_bids_tables_give_kinds_and_the_events_that_the_file_lacks(tmp_path):
    path = lab.brainvision(tmp_path / "sub-1_eeg", EEG, 250, lab.s1([1]))
    (tmp_path / "sub-1_channels.tsv").write_text("name\ttype\nFp1\tVEOG\nFp2\tEEG\n")
    rows = ["onset\tduration\ttrial_type", "1\t0\tS  1", "2\tn/a\tTMS", "4\t2\tBAD_move"]
    (tmp_path / "sub-1_events.tsv").write_text("\n".join(rows))
    recording = open_recording(path)
    assert recording.kinds[:2] == ("eog", "eeg")
    assert marks(recording) == [(1, "Stimulus/S  1"), (2, "TMS"), (4, "BAD_move")]
    assert [each.duration_s for each in recording.unusable] == [2]


# Tables


@pytest.mark.parametrize("cell", ["1,083.93", "1.083,93", "1 083,93", "1'083.93", "1\xa0083.93"])
def test_thousands_are_told_from_decimals(tmp_path, cell):
    (tmp_path / "t.tsv").write_text(f"a\tb\n{cell}\t1.083\n", "utf-8")
    (row,) = read_table(tmp_path / "t.tsv", ["a"])
    assert (row.number("a"), row.number("b")) == (1083.93, 1.083)


@pytest.mark.parametrize("name", ["Total", "Grand Total", "MEAN:", "Mean (SD)", "Std. Dev."])
def test_a_summary_row_among_scores_is_no_person(tmp_path, name):
    (tmp_path / "t.csv").write_text(f"person,hamd\nP1,20\nSumner,22\n{name},42\n")
    with pytest.raises(InputError, match="line 4"):
        read_scores(tmp_path / "t.csv")
