import re
import sys

from tests.support.commands import Syncstead


def test_a_short_run_has_faults_and_lies_and_no_violation():
    chaos = Syncstead({"PYTHONPATH": "client/src"}, program=(sys.executable, "-m", "tests.chaos"))

    output = chaos.output("--seed=1", "--faults=5", "--style=scim-index", "--style=rest-offset")

    counts = {name: int(count) for name, count in re.findall(r"^(\w.*): (\d+)$", output, re.M)}
    assert (counts["Seed"], counts["Process faults"], counts["Violations"]) == (1, 5, 0)
    assert counts["Lies"] > 0
    assert counts["Changes followed"] > 0
    assert counts["Deliveries accepted"] > 0
    assert counts["Comparisons with the replica"] >= 2
