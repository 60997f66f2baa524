"""BIDS tables, OpenBCI's text, files that are not read, and tables past the limits."""

import zipfile
from collections import Counter

import numpy as np
import openpyxl
import pytest
from scipy import io

from onphase import open_recording
from onphase.devices import InputError
from onphase.recording import read_table
from support import lab_files as lab


def table(path, *rows):
    path.write_text("".join("\t".join(map(str, row)) + "\n" for row in rows), "utf-8")


def labels(recording):
    return Counter(marker.label for marker in recording.markers)


@pytest.fixture
def in_bids(tmp_path):
    (tmp_path / "sub-01/eeg").mkdir(parents=True)
    (tmp_path / "dataset_description.json").write_text('{"Name": "A", "BIDSVersion": "1.9.0"}')
    return lab.edf(tmp_path / "sub-01/eeg/sub-01_task-rest_eeg.edf", lab.rest(14, 250), 250)


def test_the_nearest_table_that_applies_is_inherited(in_bids, tmp_path):
    head = ["name", "type", "status"]
    table(tmp_path / "task-other_channels.tsv", head, ["Fz", "EEG", "bad"])
    assert open_recording(in_bids).bad_channels == ()
    table(tmp_path / "task-rest_channels.tsv", head, ["C3", "EEG", "bad"], ["T7", "EMG", "good"])
    recording = open_recording(in_bids)
    assert recording.bad_channels == ("C3",)
    assert recording.kinds[lab.CAP.index("T7")] == "emg"
    table(tmp_path / "sub-01/sub-01_channels.tsv", head, ["Pz", "EEG", "bad"])
    assert open_recording(in_bids).bad_channels == ("Pz",)


def test_codes_under_value_tell_events_apart(in_bids):
    rows = ([1 + n, 0, "STATUS", 11 + n % 2] for n in range(12))
    head = ["onset", "duration", "trial_type", "value"]
    table(in_bids.with_name("sub-01_task-rest_events.tsv"), head, *rows)
    assert labels(open_recording(in_bids)) == {"STATUS/11": 6, "STATUS/12": 6}


def test_a_name_that_only_ends_in_emg_keeps_its_eeg(tmp_path):
    path = lab.edf(tmp_path / "tms_eeg_emg.edf", lab.rest(2, 250), 250)
    assert set(open_recording(path).kinds) == {"eeg"}


def openbci(path, counter, rate=250, more=None, line=", ".join):
    more = more or {}
    values = np.random.default_rng(0).normal(0, 10, (len(counter), 4))
    lines = ["%OpenBCI Raw EXG Data", "%Number of channels = 4", f"%Sample Rate = {rate} Hz"]
    lines.append(", ".join(["Sample Index", *(f"EXG Channel {n}" for n in range(4)), *more]))
    for n, row in enumerate(values):
        cells = [counter[n], *row.round(2), *(column[n] for column in more.values())]
        lines.append(line([*map(str, cells)]))
    path.write_text("\n".join(lines) + "\n")
    return open_recording(path)


def test_a_whole_number_before_a_bare_comma_is_no_decimal(tmp_path):
    more = {"Timestamp": 1600000000000 + 4 * np.arange(500), "Marker Channel": [0] * 500}
    recording = openbci(
        tmp_path / "a.txt",
        np.arange(500) % 256,
        more=more,
        line=lambda cells: ", ".join(cells[:-1]) + "," + cells[-1],
    )
    assert (recording.n_samples, recording.unusable) == (500, ())


def test_the_guis_own_sample_opens_whole(data_dir):
    recording = open_recording(data_dir / "eeg/openbci/gui_v6_sample.txt")
    assert (recording.n_samples, len(recording.channels), recording.unusable) == (22490, 8, ())


def test_brainsights_export_may_have_decimal_commas(tmp_path):
    head = "# Sample Name\tEMG Start\tEMG End\tEMG Res.\tEMG Data 1"
    text = f"# Created by: Brainsight\n{head}\nSample 1\t-1,0\t1,0\t0,5\t1,5;-2,5;3,0;4,0\n"
    (tmp_path / "a.txt").write_text(text)
    recording = open_recording(tmp_path / "a.txt", emg_alone=True)
    assert (recording.sfreq, recording.read()[:, 0].tolist()) == (2000, [1.5, -2.5, 3, 4])


def test_a_digital_pin_gives_markers(tmp_path):
    pin = {"Digital Channel 0 (D11)": (np.arange(1000) % 250 // 5 == 20).astype(int)}
    recording = openbci(tmp_path / "a.txt", np.arange(1000) % 256, more=pin)
    assert [(each.onset_s, each.label) for each in recording.markers] == [
        (0.4 + n, "D11") for n in range(4)
    ]


@pytest.mark.parametrize(("rate", "turn", "lost"), [(125, 128, 40), (250, 256, 512)])
def test_lost_samples_are_a_gap_by_the_counter_or_the_stamps(tmp_path, rate, turn, lost):
    kept = np.r_[0 : 8 * rate, 8 * rate + lost : 20 * rate]
    recording = openbci(tmp_path / "a.txt", kept % turn, rate, {"Timestamp": 1.6e9 + kept / rate})
    assert [each.onset_s for each in recording.unusable] == [8.0]


@pytest.mark.parametrize(
    ("name", "said"),
    [("a.mat", "a MATLAB export"), ("a.set", "a MATLAB export"), ("a.smr", "CED's Spike2")],
)
def test_what_is_not_read_is_refused_by_its_name(tmp_path, name, said):
    io.savemat(tmp_path / name, {"data": np.zeros((99, 1)), "isi": 0.2}, appendmat=False)
    with pytest.raises(InputError, match=said):
        open_recording(tmp_path / name)


def test_a_stray_cell_in_a_sheets_far_corner_pads_no_row(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["person", "score"])
    book.active.append(["P1", 3])
    book.active["XFD1048576"] = " "
    book.save(tmp_path / "a.xlsx")
    (row,) = read_table(tmp_path / "a.xlsx", ["person"])
    assert row.number("score") == 3


def test_tables_past_the_limits_are_refused(tmp_path):
    (tmp_path / "a.csv").write_text("person,score\n" + "a,1\n" * 1_100_000)
    with pytest.raises(InputError, match="over the limit of 1000000 rows"):
        read_table(tmp_path / "a.csv", ["person"])
    with zipfile.ZipFile(tmp_path / "a.xlsx", "w", zipfile.ZIP_DEFLATED, compresslevel=1) as book:
        book.writestr("sheet.xml", bytes(70 << 20))
    with pytest.raises(InputError, match="unpacks to over"):
        read_table(tmp_path / "a.xlsx", ["person"])
