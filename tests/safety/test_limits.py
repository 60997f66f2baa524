import math
from types import SimpleNamespace

import pytest

import onphase
from onphase.devices import Placement, SafetyError, StimulatorInfo, UsageError
from onphase.experiment import load_protocol, protocol_names
from onphase.safety import Dose, Threshold, Thresholds, caveats, check_blocks, load_limits
from support.small import planned_blocks

CAUTIOUS, INTERPOLATED = load_limits("cautious"), load_limits("interpolated")


def stimulator(interval_s=0.01, pause_s=0.01):
    return SimpleNamespace(
        info=StimulatorInfo("Box"),
        min_interval_s=lambda intensity: interval_s,
        min_pause_s=lambda offsets, intensity: pause_s,
        pair_refusal=lambda pair: None,
    )


def check_plan(plan, limits, box):
    check_blocks([block.dose for block in plan], limits, box)


def check(limits=CAUTIOUS, box=None, **block):
    protocol = load_protocol({"blocks": [block]})
    check_plan(planned_blocks(protocol, 10.0), limits, box or stimulator())


@pytest.mark.parametrize(("hz", "pulses"), [(10, 40), (10, 42), (20, 20), (1, 360), (25, 10)])
def test_trains_within_the_table_pass_at_120_percent(hz, pulses):
    check(frequency_hz=hz, pulses=pulses, intensity_pct_mt=120)
    with pytest.raises(SafetyError, match="over the limit"):
        check(frequency_hz=hz, pulses=pulses + 3, intensity_pct_mt=120)


def test_a_refusal_names_the_limit_and_the_value():
    with pytest.raises(SafetyError, match=r"20 Hz and 120 % MT .* 1\.1 s, .* limit of 1 s"):
        check(frequency_hz=20, pulses=22, intensity_pct_mt=120)


@pytest.mark.parametrize(
    ("hz", "rounded_up", "linear"),
    [(6, 4.2, 8.84), (8, 4.2, 6.52), (10, 4.2, 4.2), (11, 1.0, 3.88), (13, 1.0, 3.24)],
)
def test_between_the_rows(hz, rounded_up, linear):
    assert CAUTIOUS.longest_train_s(hz, 120) == pytest.approx(rounded_up)
    assert INTERPOLATED.longest_train_s(hz, 120) == pytest.approx(linear)


@pytest.mark.parametrize("limits", [CAUTIOUS, INTERPOLATED])
def test_below_the_table_its_lowest_entry_holds_and_above_it_nothing_is_safe(limits):
    assert limits.longest_train_s(0.2, 50) == 1800
    assert limits.longest_train_s(25.1, 90) == limits.longest_train_s(1, 130.1) == 0
    with pytest.raises(SafetyError, match="The intensity comes to 131 % MT"):
        check(limits, pulses=2, frequency_hz=1, intensity_pct_mt=131)
    with pytest.raises(SafetyError, match="only theta burst"):
        check(limits, frequency_hz=30, pulses=4, intensity_pct_mt=80)


@pytest.mark.parametrize("iaf_hz", [6, 9.4, 9.6, 10, 10.1, 13])
def test_only_the_interpolated_set_admits_all_of_fallers_protocol(iaf_hz):
    plan = planned_blocks(load_protocol("alpha-sync"), iaf_hz)
    check_plan(plan, INTERPOLATED, stimulator())
    if 9.53 <= iaf_hz <= 10:
        check_plan(plan, CAUTIOUS, stimulator())
    else:
        with pytest.raises(SafetyError):
            check_plan(plan, CAUTIOUS, stimulator())


# Its pulses can come faster than 1 Hz, and test_aimed_trains.py has that refusal.
@pytest.mark.parametrize("name", sorted(set(protocol_names()) - {"rtms-1hz-sync"}))
def test_no_built_in_protocol_is_refused_before_calibration(name):
    plan = onphase.prepare(name, rig="sim-motor", settings={"rig.limits": "cautious"})
    assert plan.limits.name == "cautious"


THETA = {"frequency_hz": 5, "burst_pulses": 3, "pulses": 30, "pause_s": 8, "intensity_pct_mt": 80}


@pytest.mark.parametrize(
    ("block", "message"),
    [
        ({"pulses": 20, "trains": 2, "pause_s": 4}, "pause between trains comes to 4.1 s"),
        ({"trains": 2, "pause_s": 0.5}, "pause between trains comes to 0.5 s"),
        ({"pulses": 40, "trains": 101}, "4040 pulses"),
        ({"trains": 51, "pause_s": 2, "intensity_pct_mt": 130}, "51 single pulses"),
        ({"motor_threshold_pct": 90, "intensity_pct_mt": 120}, "108 % of the output"),
        ({**THETA, "intensity_pct_mt": 100}, "Theta burst's intensity"),
        ({**THETA, "burst_pulses": 5}, "5 pulses, over the limit of 3"),
        ({**THETA, "burst_hz": 100}, "within a burst"),
        ({**THETA, "frequency_hz": 7}, "rate of bursts"),
        ({**THETA, "trains": 61}, "1830 pulses"),
        ({**THETA, "trains": 2, "pause_s": 6}, "under the limit of 8 s"),
        ({**THETA, "pulses": 603}, "over the limit of 40 s"),
        ({**THETA, "pulses": 300, "trains": 2}, "must be the only one"),
    ],
)
def test_each_limit_refuses(block, message):
    with pytest.raises(SafetyError, match=message):
        check(**block)


def test_continuous_theta_burst_passes_alone():
    check(**{**THETA, "pulses": 600})
    with pytest.raises(SafetyError):
        check(**{**THETA, "pulses": 600, "trains": 2})


@pytest.mark.parametrize(
    ("box", "message"),
    [
        (stimulator(interval_s=0.2), "0.2 s between pulses"),
        (stimulator(pause_s=30), "30 s between trains"),
        (stimulator(pause_s=math.inf), "cannot deliver"),
    ],
)
def test_what_the_stimulator_cannot_do_is_refused(box, message):
    with pytest.raises(SafetyError, match=message):
        check(box=box, pulses=40, trains=2)


def test_a_condition_must_pass_after_any_other():
    conditions = [{"name": "train", "pulses": 5, "pause_s": 5}, {"name": "slow", "pause_s": 6}]
    box = stimulator()
    box.min_pause_s = lambda offsets, intensity: 7 if len(offsets) == 1 else 0.01
    with pytest.raises(SafetyError, match="needs 7 s between trains"):
        check(box=box, trains=2, conditions=conditions)


def test_the_output_is_rounded_down():
    block = {"motor_threshold_pct": 49, "intensity_pct_mt": 120}
    assert (
        planned_blocks(load_protocol({"blocks": [block]}), 10)[0].allowances[0].stimulus.output_pct
        == 58
    )


def test_a_refused_train_leaves_the_account_as_it_was():
    dose, train = Dose(CAUTIOUS, stimulator()), (0.0, 0.1)
    dose.admit(0.0, train, 50, 100)
    with pytest.raises(SafetyError):
        dose.admit(4.0, train, 50, 100)
    dose.admit(5.1, train, 50, 100)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ('base = "cautious"\nfrequencies_hz = [5, 1, 10, 20, 25]', "must rise"),
        ('base = "theirs.toml"', "built-in"),
    ],
)
def test_a_file_that_makes_no_table_is_refused(tmp_path, text, message):
    (tmp_path / "theirs.toml").write_text('base = "cautious"')
    (tmp_path / "ours.toml").write_text(text)
    with pytest.raises(UsageError, match=message):
        load_limits(tmp_path / "ours.toml")


def test_a_refusal_says_that_it_interpolated():
    with pytest.raises(SafetyError, match="15 Hz was interpolated between 10 and 20 Hz"):
        check(INTERPOLATED, frequency_hz=15, pulses=60, intensity_pct_mt=120)


def test_a_pass_by_interpolation_and_a_loosened_time_are_caveats():
    doses = [planned_blocks(load_protocol("demo"), 11.0)[0].dose]
    assert any("only by interpolating" in each for each in caveats(doses, INTERPOLATED))
    loose = CAUTIOUS.model_copy(update={"max_silence_s": 3.0})
    assert caveats([], loose) == [
        "The limits 'cautious' set max_silence_s to 3 s, where 0.5 s is usual."
    ]


def test_a_labs_own_file(tmp_path):
    (tmp_path / "ours.toml").write_text('base = "cautious"\nmax_pulses = 100\n')
    with pytest.raises(SafetyError, match=r"limit of 100 pulses \(limits: ours\)"):
        check(load_limits("ours.toml", tmp_path), pulses=40, trains=3)
    (tmp_path / "bad.toml").write_text('base = "cautious"\nmax_train_s = [[1, 2]]\n')
    with pytest.raises(UsageError, match="a row per frequency"):
        load_limits(tmp_path / "bad.toml")


def test_at_another_site_a_coil_is_dosed_only_by_a_threshold_that_is_its_only_one():
    def coil(site, name="active"):
        return Placement(site, name, False)

    low, high = Threshold(40, "a test's"), Threshold(60, "a test's")
    assert Thresholds({coil("C3"): low, coil("C3", "other"): high}).of(coil("F3", "Active")) == low
    for known in ({coil("C3"): low, coil("C4"): high}, {coil("C3", "other"): high}):
        with pytest.raises(SafetyError, match="no motor threshold for the coil 'active' over F3"):
            Thresholds(known).of(coil("F3"))


def test_bursts_stay_within_the_tables_intensities_whatever_their_own_limit_is(tmp_path):
    (tmp_path / "own.toml").write_text(
        'base = "cautious"\n[theta_burst]\nmax_intensity_pct_mt = 150'
    )
    with pytest.raises(SafetyError, match="over the limit of 130 % MT"):
        check(load_limits(tmp_path / "own.toml"), **THETA | {"intensity_pct_mt": 140})
