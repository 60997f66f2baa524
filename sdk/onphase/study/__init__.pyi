from ._allocation import give_place as give_place
from ._allocation import look_up_arm as look_up_arm
from ._allocation import seal_anew as seal_anew
from ._arms import orders_of as orders_of
from ._arms import protocols_of as protocols_of
from ._computer import facts_outside_study as facts_outside_study
from ._conflicts import conflicts_of as conflicts_of
from ._conflicts import conflicts_of_study as conflicts_of_study
from ._conflicts import places_of as places_of
from ._context import StudyContext as StudyContext
from ._create import new_study
from ._day import read_day as read_day
from ._entries import RunEntries as RunEntries
from ._entries import note_clock as note_clock
from ._folder import StudyFolder as StudyFolder
from ._folder import is_study as is_study
from ._next import advice_on_step as advice_on_step
from ._person import Person as Person
from ._results import Result as Result
from ._results import results_of as results_of
from ._runs import StudyRun as StudyRun
from ._settings import StudySettings as StudySettings
from ._status import describe_person as describe_person
from ._status import people_rows as people_rows
from ._status import status_headline as status_headline
from ._study import Study, open_study
from ._values import PHASE as PHASE
from ._values import QUANTITIES as QUANTITIES
from ._values import THRESHOLD as THRESHOLD
from ._values import TYPED as TYPED
from ._values import checked as checked

__all__ = ["Study", "new_study", "open_study"]
from ._allocation import is_blinded as is_blinded
from ._protocols import own_target_deg as own_target_deg
