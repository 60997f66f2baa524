import random

import pytest

import onphase
from onphase._core.text import read_text
from onphase.control import AddNote
from onphase.devices import OnphaseError, Rig, load_rig
from onphase.experiment import load_protocol
from support.small import protocol, rig_table

PROTOCOL = 'base = "demo"\nname = "µ"\n\n[blocks]\ntrains = 3\ntiming = "unsync"\n'


@pytest.mark.parametrize(
    "raw",
    [
        PROTOCOL.encode("utf-8-sig"),
        PROTOCOL.replace("\n", "\r\n").encode("utf-16"),
        PROTOCOL.encode("utf-16-le"),
        PROTOCOL.encode("cp1252"),
        PROTOCOL.upper().replace("Μ", "µ").encode(),  # noqa: RUF001 (what µ turns into)
    ],
)
def test_a_protocol_reads_the_same_however_it_was_saved(tmp_path, raw):
    (tmp_path / "mine.toml").write_bytes(raw)
    loaded = load_protocol(tmp_path / "mine.toml")
    (block,) = loaded.blocks
    assert (loaded.name, block.trains, block.timing, block.pulses) == ("µ", 3, "unsync", 40)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("[[blocks]]\n\ntrians = 3", r"line 3: blocks\.1: unknown key 'trians'\. .* 'trains'\?$"),
        ("[[blocks]]\ntrains = 0", r"line 2: blocks\.1\.trains: .* not 0\.$"),
        ("[[blocks]]\npause_s = nan", "finite"),
        ("[[blocks]]\npause_s = 1,500", r"line 2.*decimal point"),
        ("[[blocks]]\npause_s = 7,5", r"line 2.*decimal point"),
        ("[[blocks]]\npause_s =\xa07.5", r"line 2.*spaces must be plain"),
        pytest.param("x = " + "[" * 100_000 + "]" * 100_000, "32 levels", id="nested lists"),
        pytest.param("x = " + "[" * 40 + "]" * 40, "32 levels", id="fewer nested lists"),
        pytest.param("a." * 100_000 + "a = 1", "32 levels", id="a long key"),
        pytest.param("# " + "a" * 2**20, "limit of 1 MB", id="a large file"),
        ("[[blocks]]\npulses = 4\nburst_pulses = 3", "do not make bursts"),
        ("[[blocks]]\ntrains = 1\nTrains = 2", "given twice"),
        ("format_version = 2\n[[blocks]]", "format_version"),
        ('base = "mine.toml"', "its own base"),
        ('base = "dmeo"', "Did you mean 'demo'"),
        ("name = 'x'", "blocks: this key is required"),
        ("\n", "is empty"),
    ],
)
def test_a_bad_protocol_names_its_fault(tmp_path, text, message):
    (tmp_path / "mine.toml").write_text(text, encoding="utf-8")
    with pytest.raises(OnphaseError, match=message):
        load_protocol(tmp_path / "mine.toml")


def test_a_dotted_key_sets_every_block_or_a_numbered_one():
    loaded = load_protocol("tep", {"blocks.trains": 5, "blocks.2.site": "C3"})
    assert [(block.trains, block.site) for block in loaded.blocks] == [(5, "F3"), (5, "C3")]


def test_another_stimulator_does_not_inherit_the_simulators_limits_or_settings():
    rig = load_rig({"base": "sim", "stimulator": {"driver": "manual"}})
    assert (rig.limits, rig.stimulator, rig.latency.stimulator_s) == (
        "cautious",
        {"driver": "manual"},
        0,
    )
    assert load_rig("sim", {"stimulator.driver": "manual"}).limits == "cautious"


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"amplifier.driver": "lls"}, "Did you mean 'lsl'"),
        ({"amplifier.sfeq": 500}, "amplifier: unknown key 'sfeq'. Did you mean 'sfreq'"),
        ({"trigger": {}}, "names no driver"),
    ],
)
def test_a_bad_rig_is_refused_before_anything_opens(settings, message):
    with pytest.raises(OnphaseError, match=message):
        Rig.build(load_rig("sim", settings))


def test_paths_count_from_the_file_that_names_them(tmp_path):
    (tmp_path / "lab").mkdir()
    (tmp_path / "lab/rig.toml").write_text('base = "sim"\nlimits = "ours.toml"\n')
    (tmp_path / "mine.toml").write_text('base = "lab/rig.toml"\n')
    assert load_rig(tmp_path / "mine.toml").limits == str(tmp_path / "lab/ours.toml")
    (tmp_path / "lab/mu.toml").write_text('base = "demo"\n[targeting]\nweights = "mu.csv"\n')
    assert load_protocol(tmp_path / "lab/mu.toml").targeting.weights == str(tmp_path / "lab/mu.csv")


@pytest.mark.parametrize("raw", ["person\r\nMüller".encode("cp850"), bytes(range(256))])
def test_what_is_in_no_known_encoding_is_refused(tmp_path, raw):
    (tmp_path / "t.csv").write_bytes(raw)
    with pytest.raises(OnphaseError, match="Save it as UTF-8"):
        read_text(tmp_path / "t.csv")


@pytest.mark.parametrize(
    "encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
)
def test_short_texts_with_many_accents_are_read_in_each_encoding(tmp_path, encoding):
    words = [
        "Müller",
        "Conceição",
        "Öztürk",
        "„Größe“",
        "µV",
        "90°",
        "cm²",
        "Åsa",
        "Genève",
        "Ñandú",
        "5€",
        "±3",
        "Ä",
        "P01",
    ]
    choices = random.Random(0).choices
    for form in ['name = "{} {}"\n', "person,arm\n{},{}\n", "Ch1={},,0.1,{}\n"] * 30:
        text = form.format(*choices(words, k=2))
        (tmp_path / "t.csv").write_bytes(text.encode(encoding))
        assert read_text(tmp_path / "t.csv") == text


def test_a_setting_that_is_nested_too_deep_is_refused(cli):
    assert "32 levels" in cli("run", "--set", "a." * 3000 + "a=1").err


def test_too_many_weights_are_refused_at_once(cli, tmp_path):
    (tmp_path / "w.csv").write_text("".join(f"ch{n},1\n" for n in range(20_000)))
    assert "limit of 4096 channels" in cli("run", "--set", "targeting.weights=w.csv").err


def test_an_escape_code_in_a_users_text_never_reaches_the_terminal(cli):
    evil = "\x1b]0;title\x07\x1b[2J\x9b31m"
    with onphase.start(protocol(trains=1), rig=rig_table(), out="run", report=False) as handle:
        handle.send(AddNote(f"Sore{evil}"))
        assert evil in handle.wait().summary["notes"][0]
    for done in (cli("info", "run"), cli("info", f"none{evil}")):
        assert "title" in done.out + done.err
        assert not set("\x1b\x07\x9b") & set(done.out + done.err)


def test_a_stray_zero_byte_does_not_make_a_table_pass_for_utf_16(tmp_path):
    (tmp_path / "t.csv").write_bytes(b"person,score\nP01,\x0012\nP02,8\nP03,45\n")
    with pytest.raises(OnphaseError, match="not text"):
        read_text(tmp_path / "t.csv")


def test_western_text_is_read_from_its_code_page(tmp_path):
    text = "Müller, Conceição; Öztürk O’Brien „Größe“ 5 µV, 90°, cm², 3 × 4 – Åsa"  # noqa: RUF001
    (tmp_path / "t.csv").write_bytes(text.encode("cp1252"))
    assert read_text(tmp_path / "t.csv") == text
