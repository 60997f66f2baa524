"""What `Progress` says that a run is doing."""

import itertools

import onphase
from support.small import protocol, rig_table


def test_a_run_is_refractory_only_once_it_has_fired(tmp_path):
    seen = []
    rig = rig_table(stimulator={"arming_s": 1})
    onphase.run(
        protocol(trains=2, pause_s=6), rig=rig, out=tmp_path, watch=seen.append, report=False
    )
    modes = [mode for mode, _ in itertools.groupby(each.mode for each in seen)]
    assert modes[:2] == ["calibrating", "preparing"]
    assert "preparing" not in modes[2:]
    assert min(each.pulses for each in seen if each.mode == "refractory") > 0
