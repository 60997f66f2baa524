from ._aimed import Aimer as Aimer
from ._bench import BenchSupervisor as BenchSupervisor
from ._coil import COIL_OBJECTIONS as COIL_OBJECTIONS
from ._coil import OFF_DEPTH as OFF_DEPTH
from ._coil import CoilOnTarget as CoilOnTarget
from ._dose import Dose as Dose
from ._history import DoseHistory as DoseHistory
from ._interlocks import FreshData as FreshData
from ._interlocks import Interlock as Interlock
from ._limits import LIMITS as LIMITS
from ._limits import TOLERANCE as TOLERANCE
from ._limits import Limits, load_limits
from ._reach import require_real_devices as require_real_devices
from ._reach import require_same_kind as require_same_kind
from ._review import caveats as caveats
from ._review import check_blocks as check_blocks
from ._review import require_plausible_times as require_plausible_times
from ._stimulus import Agreement as Agreement
from ._stimulus import Allowance as Allowance
from ._stimulus import BlockDose as BlockDose
from ._stimulus import Stimulus
from ._supervisor import COUNT_SETTLES_S as COUNT_SETTLES_S
from ._supervisor import UNASKED_HINT as UNASKED_HINT
from ._supervisor import Supervisor as Supervisor
from ._supervisor import latest_edge_at as latest_edge_at
from ._threshold import Threshold
from ._threshold import Thresholds as Thresholds

__all__ = ["Limits", "Stimulus", "Threshold", "load_limits"]
