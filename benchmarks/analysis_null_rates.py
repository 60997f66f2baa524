"""How often each analysis finds something, at 5 %, in real EEG that differs only in a nuisance.

With --planted, an effect is added to each draw, and the counts are of those that find it.
"""

import argparse
import sys
from collections import defaultdict
from pathlib import Path

from scipy import stats

from onphase.devices import InputError

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from support.battery import ANALYSES, NUISANCES, Draw


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("data", type=Path, help="The folder of test data.")
    parser.add_argument("analyses", nargs="*", help="By default all.")
    parser.add_argument("--draws", type=int, default=8, help="For each of the six nuisances.")
    parser.add_argument("--first", type=int, default=0, help="The first draw's seed.")
    parser.add_argument("--planted", action="store_true")
    given = parser.parse_intermixed_args()
    for name in given.analyses or ANALYSES:
        found: dict[str, dict[str, list[bool]]] = defaultdict(lambda: defaultdict(list))
        for nuisance in NUISANCES:
            for seed in range(given.first, given.first + given.draws):
                try:
                    answers = ANALYSES[name](Draw(given.data, nuisance, seed, given.planted))
                except InputError as error:
                    print(f"{name} refused draw {seed} of {nuisance}: {error.message}")
                    continue
                for question, answer in answers.items():
                    found[question][nuisance].append(bool(answer))
        for question, own in found.items():
            every = [each for answers in own.values() for each in answers]
            low, high = stats.binomtest(sum(every), len(every)).proportion_ci()
            parts = ", ".join(f"{key} {sum(answers)}" for key, answers in own.items())
            print(
                f"{f'{name}, {question}':<29}{sum(every):>3} of {len(every)} "
                f"({low:.1%} to {high:.1%}): {parts}",
                flush=True,
            )


if __name__ == "__main__":
    main()
